import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_py import build_py

# No -march: _loops.h picks vector instructions at run time, so a wheel runs on any processor.
FLAGS = ["/O2"] if sys.platform == "win32" else ["-O3", "-fno-trapping-math", "-fno-math-errno"]

core = Extension(
    "krcd._core",
    ["krcd/_core.pyx"],
    include_dirs=["krcd"],
    depends=["krcd/_loops.h", "krcd/_tiles.h", "krcd/_wide.h", "krcd/_sparse.h"],
    extra_compile_args=FLAGS,
)
selection = Extension("krcd._selection", ["krcd/_selection.pyx"], extra_compile_args=FLAGS)


class BuildWithRFunctions(build_py):
    """The R package's functions go into the wheel too, for the R that rpy2 embeds."""

    def run(self) -> None:
        super().run()
        self.copy_tree("R/R", str(Path(self.build_lib, "krcd", "data", "r", "functions")))


setup(ext_modules=cythonize([core, selection]), cmdclass={"build_py": BuildWithRFunctions})
