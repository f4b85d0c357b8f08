"""Study files to data frames. Text and sheets pass through `grid` and then `cells`."""
