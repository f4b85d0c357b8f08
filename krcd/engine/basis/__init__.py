"""From the columns of a study to the functions that are fitted."""
