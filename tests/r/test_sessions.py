"""What takes an R session of its own: saved results, and a Python that is not ready."""

import subprocess
import sys
import venv
from pathlib import Path

import pytest
from rtools import require_r

import krcd
from krcd.data.r.session import install_advice
from krcd.findings import speaking
from krcd.rbridge.dialect import R

ROOT = Path(__file__).parents[2]
TRY = "cat(tryCatch(krcd_test(mpg ~ wt + hp, mtcars), krcd_error = conditionMessage))"


@pytest.fixture(scope="module")
def saved(ro, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.rds"
    res = krcd.test(krcd.datasets.simulated_study(300), "blood_pressure ~ exercise + age")
    ro.r["saveRDS"](krcd.rbridge.to_r(res), str(path))
    return res, path


def test_a_saved_result_prints_and_plots_without_python(saved, rscript):
    script = """
    fit <- readRDS(commandArgs(TRUE))
    print(fit); print(summary(fit, top = NULL)); pdf(NULL); plot(fit)
    stopifnot(!isNamespaceLoaded("reticulate"))
    """
    with speaking(R):
        assert saved[0].summary(top=None).as_text() in rscript(script, saved[1])


def test_a_saved_result_gives_power_and_a_report(saved, rscript, tmp_path):
    script = """
    paths <- commandArgs(TRUE)
    fit <- readRDS(paths[1])
    print(power <- krcd_power(fit, 0.8, runs = 2))
    krcd_report(fit, paths[2], power = power)
    """
    printed = rscript(script, saved[1], tmp_path / "report.html")
    assert saved[0].power(0.8, runs=2).summary().as_text() in printed
    assert saved[0].conclusion[:30] in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_python_that_does_not_exist(rscript, tmp_path):
    printed = rscript(f"{TRY}; cat(krcd_available())", RETICULATE_PYTHON=str(tmp_path / "none"))
    assert "does not exist" in printed
    assert 'krcd_install("path/to/krcd")' in printed
    assert printed.endswith("FALSE")


def test_the_installed_environment_is_found_and_may_lack_krcd(rscript, tmp_path):
    folder = tmp_path / "R" / "krcd" / "python"
    venv.create(folder, symlinks=True)
    variables = {"RETICULATE_PYTHON": None, "PYTHONPATH": None, "R_USER_DATA_DIR": str(tmp_path)}
    printed = rscript(f"setwd(tempdir()); {TRY}", **variables)
    assert f"The Python at {folder}" in printed
    assert 'krcd_install("path/to/krcd")' in printed


@pytest.mark.parametrize("way", ["RETICULATE_PYTHON_ENV", "use_virtualenv"])
def test_the_users_choice_of_python_wins_over_the_installed_one(way, rscript, tmp_path):
    chosen = tmp_path / "chosen"
    for folder in (tmp_path / "R" / "krcd" / "python", chosen):
        venv.create(folder, symlinks=True)
    variables = {"RETICULATE_PYTHON": None, "PYTHONPATH": None, "R_USER_DATA_DIR": str(tmp_path)}
    choose = f"reticulate::use_virtualenv('{chosen}', required = TRUE)"
    if way == "RETICULATE_PYTHON_ENV":
        choose = f"Sys.setenv(RETICULATE_PYTHON_ENV = '{chosen}')"
    # The environment has no pip, so the error shows where krcd would have been installed.
    install = f"cat(tryCatch(krcd_install('{ROOT}'), krcd_error = conditionMessage))"
    printed = rscript(f"setwd(tempdir()); {choose}; {install}; {TRY}; {install}", **variables)
    assert f"The Python at {chosen}" in printed
    assert printed.count(f"This command failed: '{chosen}") == 2


def test_no_python_is_downloaded_unless_a_managed_one_is_asked_for(rscript):
    script = """
    switch <- function() krcd:::without_downloads(Sys.getenv("RETICULATE_USE_MANAGED_VENV", NA))
    stopifnot(switch() == "no", is.na(Sys.getenv("RETICULATE_USE_MANAGED_VENV", NA)))
    # A stand-in for py_require() of reticulate 1.41, so that nothing is fetched.
    declared <- NULL
    assignInNamespace("py_require", ns = "krcd", function() {
      function(packages) if (missing(packages)) list(packages = declared) else declared <<- packages
    })
    Sys.setenv(RETICULATE_PYTHON = "managed")
    stopifnot(is.na(switch()))
    krcd_install(commandArgs(TRUE))
    Sys.unsetenv("RETICULATE_PYTHON")
    stopifnot(endsWith(declared, "[plot]"))
    declared <- "krcd @ file:///krcd"
    stopifnot(is.na(switch()))
    """
    rscript(script, ROOT, RETICULATE_PYTHON=None, RETICULATE_USE_MANAGED_VENV=None)


def test_the_versions_agree():
    assert f"\nVersion: {krcd.__version__}\n" in (ROOT / "R" / "DESCRIPTION").read_text()


def test_python_inputs_never_load_rpy2():
    script = """
import sys, krcd, krcd.rbridge
krcd.KRCD.from_formula("y ~ t", {"y": [1, 2, 4], "t": [1, 3, 2]})
assert "rpy2" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_an_rpy2_that_fails_at_import_is_explained(tmp_path):
    version = subprocess.run(
        [require_r(), "-e", "cat(format(getRversion()))"], capture_output=True, text=True
    ).stdout
    (tmp_path / "rpy2").mkdir()
    (tmp_path / "rpy2" / "__init__.py").touch()
    (tmp_path / "rpy2" / "robjects.py").write_text("raise Exception('no symbol R_getVar')")
    (tmp_path / "rpy2-3.6.9.dist-info").mkdir()
    (tmp_path / "rpy2-3.6.9.dist-info" / "METADATA").write_text("Name: rpy2\nVersion: 3.6.9\n")
    script = "import krcd; krcd.rbridge.register()"
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    last = done.stderr.splitlines()[-1]
    assert f"MissingDependencyError: rpy2 3.6.9 could not start R {version}" in last
    assert "R_getVar" in last
    assert install_advice(version) in last


@pytest.mark.parametrize(
    ("version", "wanted"), [("4.2.2", "==3.5.17"), ("4.5.0", ">=3.6.7"), ("4.10.1", ">=3.6.7")]
)
def test_the_rpy2_to_install_depends_on_r_and_replaces_all_of_the_old_one(version, wanted):
    removal, _, install = install_advice(version).partition("pip install")
    assert "pip uninstall -y rpy2 rpy2-rinterface rpy2-robjects" in removal
    assert install == f' "rpy2{wanted}"'
