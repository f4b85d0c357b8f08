"""What every fit is made of: bases, Gram matrices, fixed effects and covariances."""
