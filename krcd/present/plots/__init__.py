"""The plots. Each is a function from figures to a `Panel`, and none touches the rows."""
