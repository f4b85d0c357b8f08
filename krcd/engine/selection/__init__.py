"""Model selection: which covariates, and how rich a basis, the data ask for."""
