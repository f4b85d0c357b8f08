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

from promises import FORMULA, interface, paper_numbers, results, study  # noqa: E402

import krcd  # noqa: E402

R_SCRIPT = """
paths <- commandArgs(TRUE)
data <- read.csv(paths[1])
model <- as.formula(paths[3])
fit <- krcd::krcd_test(model, data, instruments = ~z, groups = site, weights = w)
saveRDS(list(
  test = fit,
  paper = krcd::krcd_test(model, data, method = "paper", n_basis = 8),
  no_rows = krcd::krcd_test(model, data, keep_data = FALSE),
  hausman = krcd::krcd_hausman(model, data, instruments = ~z),
  panel_hausman = krcd::krcd_hausman(model, data, entity = site),
  comparison = krcd::krcd_compare(model, data, instruments = ~z, environment = site),
  power = krcd::krcd_power(fit, 0.8, runs = 4),
  formals = lapply(
    mget(sort(getNamespaceExports("krcd")), asNamespace("krcd")),
    function(f) vapply(formals(f), function(x) paste(deparse(x), collapse = ""), "")
  )
), paths[2], compress = "xz")
"""


def record_r(target):
    with tempfile.TemporaryDirectory() as scratch:
        data = Path(scratch, "study.csv")
        study().to_csv(data, index=False)
        subprocess.run(["R", "CMD", "INSTALL", "-l", scratch, HERE.parents[1] / "R"], check=True)
        variables = os.environ | {"R_LIBS": scratch, "RETICULATE_PYTHON": sys.executable}
        command = ["Rscript", "-", data, target, FORMULA]
        subprocess.run(command, input=R_SCRIPT, text=True, env=variables, check=True)


def main():
    import numpy
    import pandas

    folder = HERE / krcd.__version__
    folder.mkdir()
    made = results()
    stored = {
        "interface": interface(),
        "paper": paper_numbers(),
        "results": {kind: result.to_dict() for kind, result in made.items()},
        "libraries": {"numpy": numpy.__version__, "pandas": pandas.__version__},
    }
    for name, value in stored.items():
        (folder / f"{name}.json").write_text(json.dumps(value, indent=1) + "\n")
    made |= {"summary": made["test"].summary(), "model": krcd.KRCD.from_study(made["test"].study)}
    for kind, result in made.items():
        (folder / f"{kind}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(result), mtime=0))
    record_r(folder / "results.rds")


if __name__ == "__main__":
    main()
