import sys

from Cython.Build import cythonize
from setuptools import Extension, setup

# No -march: _loops.h picks vector instructions at run time, so a wheel runs on any processor.
FLAGS = ["/O2"] if sys.platform == "win32" else ["-O3", "-fno-trapping-math", "-fno-math-errno"]

core = Extension(
    "krcd._core",
    ["krcd/_core.pyx"],
    include_dirs=["krcd"],
    depends=["krcd/_loops.h"],
    extra_compile_args=FLAGS,
)
setup(ext_modules=cythonize([core]))
