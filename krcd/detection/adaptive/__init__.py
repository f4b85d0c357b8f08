"""The default method: a trace along the unexplained part of the treatment."""
