"""From the columns of a study to the functions that the outcome is fitted on."""
