#!/bin/sh
# Print the R functions that the Python package carries for rpy2. After editing R/R, run:
#   sh R/embed.sh > krcd/rbridge/functions.R
set -eu
cd "$(dirname "$0")/R"
echo "# Written by R/embed.sh from the files in R/R. Edit those."
LC_ALL=C
for file in *.R; do
  [ "$file" = python.R ] || { echo; cat "$file"; }
done
