"""Compiles the hot modules. Without a C compiler the same sources are installed, and run interpreted."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

JOBS = os.cpu_count() or 1


def hot_modules() -> list[Extension]:
    """A module asks to be compiled by starting with a `# cython:` line."""
    return [
        Extension(".".join(path.with_suffix("").parts), [str(path)], extra_compile_args=["-O2", "-g0"])
        for path in sorted(Path("overlayd").rglob("*.py"))
        if path.read_text(encoding="utf-8").startswith("# cython:")
    ]


extensions = cythonize(hot_modules(), build_dir="build/cython", language_level=3)
for extension in extensions:
    extension.optional = True
setup(ext_modules=extensions, options={"build_ext": {"parallel": JOBS}})
