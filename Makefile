PYTHON ?= python3
BUILD = pyproject.toml setup.py $(wildcard krcd/*.pyx krcd/*.h)
# Most of what is installed is never imported. Python compiles the rest when it is, and keeps that.
PIP = -m pip install --quiet --disable-pip-version-check --no-compile
unexport PYTHONDONTWRITEBYTECODE
# In the default editable mode, any folder named krcd in the working directory hides the package.
INSTALL = $(PIP) --config-settings editable_mode=compat --editable

.PHONY: demo test lint docs clean

demo: .venv-demo/installed
	@.venv-demo/bin/python -m krcd demo

# The workers fill the cores, so BLAS threads would only spin. Tests of threads set their own.
test: .venv/installed
	OPENBLAS_NUM_THREADS=1 .venv/bin/python -m pytest -n auto --maxprocesses 4 --dist loadfile

lint: .venv/tools
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports --no-cache --no-logo

docs: .venv/tools
	.venv/bin/mkdocs build --strict

clean:
	rm -rf .venv .venv-demo build dist site krcd.egg-info krcd/*.c krcd/*.so

.venv-demo/installed: $(BUILD)
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/python $(INSTALL) .
	@touch $@

.venv/installed: $(BUILD)
	$(PYTHON) -m venv .venv
	.venv/bin/python $(INSTALL) ".[test]"
	@# A peer for the tests. They need none of its requirements, which bring in Jupyter.
	.venv/bin/python $(PIP) --no-deps "PySensemakr>=0.0.8"
	@touch $@

.venv/tools: .venv/installed
	.venv/bin/python $(INSTALL) ".[dev]"
	@touch $@
