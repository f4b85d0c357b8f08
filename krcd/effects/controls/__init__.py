"""Negative control outcomes. Those on the same rows share one basis, and go through each pass."""
