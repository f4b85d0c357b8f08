"""Is the effect confounded?"""
