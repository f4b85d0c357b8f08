"""Covariates that were computed from the treatment."""
