"""How large is the effect?"""
