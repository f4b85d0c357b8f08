#!/bin/sh
# Build and check the R package, with its examples and tests, then lint it.
# RETICULATE_PYTHON names a Python that has krcd. An error, a warning or a lint fails.
set -eu
: "${RETICULATE_PYTHON:?Set RETICULATE_PYTHON to a Python that has krcd}"
package=$(cd "$(dirname "$0")" && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

# The check would otherwise ask CRAN for its list of packages.
mkdir -p repository/src/contrib
: > repository/src/contrib/PACKAGES
echo 'options(repos = c(CRAN = paste0("file://", Sys.getenv("KRCD_NO_PACKAGES"))))' > profile.R
export KRCD_NO_PACKAGES="$work/repository" R_PROFILE_USER="$work/profile.R" KRCD_REQUIRE_R=1

R CMD build "$package"
status=0
R CMD check --no-manual krcd_*.tar.gz || status=$?
if [ "$status" -ne 0 ] || grep -Eq '^Status:.*(ERROR|WARNING)' krcd.Rcheck/00check.log; then
  cat krcd.Rcheck/tests/*.Rout.fail 2>/dev/null || true
  exit 1
fi
grep '^\[ FAIL' krcd.Rcheck/tests/testthat.Rout | tail -n 1

R_LIBS="$work/krcd.Rcheck${R_LIBS:+:$R_LIBS}" Rscript -e '
  if (!requireNamespace("lintr", quietly = TRUE)) stop("lintr is not installed")
  lints <- lintr::lint_package(commandArgs(TRUE))
  print(lints)
  quit(status = length(lints) > 0)' "$package"
