"""Store what a release promises to keep, in a folder named for its version.

    python tests/released/record.py

Run it once, at the release's commit, with R and reticulate installed. Never edit what it wrote.
"""

import gzip
import json
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))

import promises  # noqa: E402

import krcd  # noqa: E402

R_SCRIPT = """
paths <- commandArgs(TRUE)
data <- read.csv(paths[1])
model <- as.formula(paths[3])
fit <- krcd::krcd_test(model, data, instruments = ~z, groups = site, weights = w)
controls <- krcd::krcd_test(model, data, negative_outcomes = before, negative_exposures = after)
panel <- as.formula(paste(paths[3], "| site + year"))
saveRDS(list(
  test = fit,
  paper = krcd::krcd_test(model, data, method = "paper", n_basis = 8),
  no_rows = krcd::krcd_test(model, data, keep_data = FALSE),
  hausman = krcd::krcd_hausman(model, data, instruments = ~z),
  panel_hausman = krcd::krcd_hausman(model, data, entity = site),
  comparison = krcd::krcd_compare(model, data, instruments = ~z, environment = site),
  power = krcd::krcd_power(fit, 0.8, runs = 4),
  controls = controls,
  sensitivity = krcd::krcd_sensitivity(controls, c("x", "kind"), c(0.5, 1)),
  linear_sensitivity = krcd::krcd_sensitivity(fit, "kind", model = "linear"),
  leave_out = krcd::krcd_leave_out(controls),
  binary = krcd::krcd_test(ill ~ high + x + z, data),
  fixed_effects = krcd::krcd_test(panel, data, groups = ~ site + year),
  survey = krcd::krcd_test(model, data, groups = site, strata = region, weights = w),
  imputations = krcd::krcd_test(model, read.csv(paths[4]), imputation = imp),
  controls_comparison = krcd::krcd_compare(
    model, data,
    instruments = ~z, negative_outcomes = before
  ),
  formals = lapply(
    mget(sort(getNamespaceExports("krcd")), asNamespace("krcd")),
    function(f) vapply(formals(f), function(x) paste(deparse(x), collapse = ""), "")
  )
), paths[2], compress = "xz")
"""


def record_r(target):
    with tempfile.TemporaryDirectory() as scratch:
        data, stacked = Path(scratch, "study.csv"), Path(scratch, "imputed.csv")
        promises.with_controls().to_csv(data, index=False)
        promises.imputed().to_csv(stacked, index=False)
        subprocess.run(["R", "CMD", "INSTALL", "-l", scratch, HERE.parents[1] / "R"], check=True)
        variables = os.environ | {"R_LIBS": scratch, "RETICULATE_PYTHON": sys.executable}
        command = ["Rscript", "-", data, target, promises.FORMULA, stacked]
        subprocess.run(command, input=R_SCRIPT, text=True, env=variables, check=True)


def main():
    import numpy
    import pandas

    folder = HERE / krcd.__version__
    folder.mkdir()
    made = promises.results()
    stored = {
        "interface": promises.interface(),
        "paper": promises.paper_numbers(),
        "results": {kind: result.to_dict() for kind, result in made.items()},
        "libraries": {"numpy": numpy.__version__, "pandas": pandas.__version__},
    }
    for name, value in stored.items():
        (folder / f"{name}.json").write_text(json.dumps(value, indent=1) + "\n")
    made |= {"summary": made["test"].summary(), "model": krcd.KRCD.from_study(made["test"].study)}
    made |= {"leave_out": made["controls"].leave_out(), "effect": made["controls"].effect}
    for kind, result in made.items():
        (folder / f"{kind}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(result), mtime=0))
    record_r(folder / "results.rds")


if __name__ == "__main__":
    main()
