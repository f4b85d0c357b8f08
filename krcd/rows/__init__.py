"""The seam between data and statistics: everything that touches all rows is a sum over blocks."""
