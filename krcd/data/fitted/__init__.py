"""A fitted model in place of the data and the formula, with a file for each library."""
