"""Correct the effect by what it seems to do to a negative control outcome."""
