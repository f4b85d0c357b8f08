"""Results that 0.1.0 and 0.2.0 saved in R, which hold no state, rebuilt from their own figures.

Today's method may give other figures on the same rows, so the test is never run again. Records are
made with the fields that they had then, and `krcd.stored.migrations` brings them up to date.
"""
