"""The within transformation: fixed effects, with no column for each level."""
