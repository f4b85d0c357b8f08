"""Series (sieve) bases: from the columns of a study to the functions that are fitted.

`column_summary` standardises the columns, `space` holds them as coordinates, `pilot` samples those
to place `knots`, `terms` evaluates functions of them, and `sieve` lists the candidate bases.
"""
