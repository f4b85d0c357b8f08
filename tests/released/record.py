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
import warnings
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
cohort <- read.csv(paths[5])
surv <- survival::Surv(years, died) ~ high + x
rate <- visits ~ high + x + offset(log(years))
censored <- krcd::krcd_test(surv, cohort, negative_outcomes = ~ before + flu, horizon = 2)
rates <- krcd::krcd_test(rate, cohort, groups = site)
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
  risks = krcd::krcd_test(died ~ high + x + kind, cohort, estimand = "ate", weights = w),
  rates = rates,
  censored = censored,
  case_control = krcd::krcd_test(case ~ high + x, cohort, case_control = TRUE),
  matched = krcd::krcd_test(case ~ high + x | matched, cohort, case_control = TRUE),
  arms = krcd::krcd_test(died ~ kind + x, cohort, reference = "b", negative_outcomes = flu),
  imputed_arms = krcd::krcd_test(died ~ kind + x, read.csv(paths[6]), imputation = imp),
  corrected = krcd::krcd_test(y ~ high + x, cohort, pre_outcome = earlier, negative_exposures = t),
  fitted_glm = krcd::krcd_test(glm(died ~ high * x, binomial, cohort), estimand = "att"),
  fitted_cox = krcd::krcd_test(survival::coxph(surv, cohort)),
  flexible_hausman = krcd::krcd_hausman(model, data, instruments = ~ z + after, model = "flexible"),
  censored_sensitivity = krcd::krcd_sensitivity(censored, "x"),
  rate_sensitivity = krcd::krcd_sensitivity(rates, "x"),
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
        cohort, cohorts = Path(scratch, "cohort.csv"), Path(scratch, "cohorts.csv")
        promises.cohort().to_csv(cohort, index=False)
        promises.imputed_cohort().to_csv(cohorts, index=False)
        subprocess.run(["R", "CMD", "INSTALL", "-l", scratch, HERE.parents[1] / "R"], check=True)
        variables = os.environ | {"R_LIBS": scratch, "RETICULATE_PYTHON": sys.executable}
        command = ["Rscript", "-", data, target, promises.FORMULA, stacked, cohort, cohorts]
        subprocess.run(command, input=R_SCRIPT, text=True, env=variables, check=True)


def offered(fit):
    """The follow-ups and the plots that this result does not refuse."""
    from matplotlib import pyplot

    uses = promises.FOLLOW_UPS | {
        name: lambda fit, name=name: pyplot.close(fit.plot(which=name)) for name in promises.PLOTS
    }
    for name, use in uses.items():
        try:
            use(fit)
        except krcd.KRCDError:
            continue
        yield name


def write(path, content):
    path.write_bytes(gzip.compress(content, mtime=0))


def main():
    import numpy
    import pandas

    folder = HERE / krcd.__version__
    folder.mkdir()
    warnings.simplefilter("ignore", krcd.KRCDWarning)
    made = promises.results()
    stored = {
        "interface": promises.interface(made),
        "paper": promises.paper_numbers(),
        "results": {kind: result.to_dict() for kind, result in made.items()},
        "printed": {kind: promises.printed(result) for kind, result in made.items()},
        "offered": {
            kind: list(offered(result))
            for kind, result in made.items()
            if isinstance(result, krcd.KRCDResults)
        },
        "libraries": {"numpy": numpy.__version__, "pandas": pandas.__version__},
    }
    for name, value in stored.items():
        write(folder / f"{name}.json.gz", json.dumps(value, indent=1).encode())
    made |= {"summary": made["test"].summary(), "model": krcd.KRCD.from_study(made["test"].study)}
    made |= {"leave_out": made["controls"].leave_out(), "effect": made["controls"].effect}
    made |= {f"model_{kind}": model for kind, model in promises.models().items()}
    made |= {"study": made["censored_controls"].study}
    for kind, result in made.items():
        write(folder / f"{kind}.pickle.gz", pickle.dumps(result))
    record_r(folder / "results.rds")


if __name__ == "__main__":
    main()
