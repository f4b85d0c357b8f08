"""The public tests, and the one place where a path, an R object or a model becomes a study."""
