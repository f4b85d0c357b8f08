"""Take fixed effects out, with no column for each level."""
