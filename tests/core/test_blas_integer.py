"""The extension takes the width of BLAS's integers from the SciPy that it is built against."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

SOURCES = sorted((Path(__file__).parents[2] / "krcd").glob("*.pyx"))
# The routines that the extension calls, with N for an integer argument.
ROUTINES = """
cdef double ddot(N, double *, N, double *, N) noexcept nogil
cdef void dgemm(char *, char *, N, N, N, D, D, N, D, N, D, D, N) noexcept nogil
cdef void dsyrk(char *, char *, N, N, D, D, N, D, D, N) noexcept nogil
cdef void dtrmm(char *, char *, char *, char *, N, N, D, D, N, D, N) noexcept nogil
cdef void dtrsm(char *, char *, char *, char *, N, N, D, D, N, D, N) noexcept nogil
cdef void dtrmv(char *, char *, char *, N, D, N, D, N) noexcept nogil
"""
LAPACK = """
cdef void dpotrf(char *, N, D, N, N) noexcept nogil
cdef void dpstrf(char *, N, D, N, N, N, D, D, N) noexcept nogil
cdef void dtrtri(char *, char *, N, D, N, N) noexcept nogil
"""
SCIPY = {
    "before 1.18": ("", "int"),
    "LP64": ("ctypedef int blas_int", "blas_int"),
    "ILP64": ("from libc.stdint cimport int64_t\nctypedef int64_t blas_int", "blas_int"),
}


@pytest.mark.parametrize("source", SOURCES, ids=lambda path: path.stem)
@pytest.mark.parametrize("build", SCIPY)
def test_the_sizes_passed_to_blas_have_its_type(source, build, tmp_path):
    pytest.importorskip("Cython")
    head, integer = SCIPY[build]
    linalg = tmp_path / "scipy" / "linalg"
    linalg.mkdir(parents=True)
    for folder in (linalg, linalg.parent):
        (folder / "__init__.py").touch()
    for name, routines in (("blas", ROUTINES), ("lapack", LAPACK)):
        declared = re.sub(r"\bD\b", "double *", re.sub(r"\bN\b", f"{integer} *", routines))
        (linalg / f"cython_{name}.pxd").write_text(head + declared)
    command = [sys.executable, "-m", "cython", "-I", tmp_path, source, "-o", tmp_path / "core.c"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr  # Cython refuses a pointer of another width
