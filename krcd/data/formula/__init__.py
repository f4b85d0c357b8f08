"""From the text of a formula to the role of each term."""
