"""Fits by maximum likelihood. A family is one file, and `newton` maximises any of them."""
