"""Compiles the hot modules. Without a C compiler the same sources are installed, and run interpreted.

OVERLAYD_COMPILE=always makes that a failure instead, and OVERLAYD_COMPILE=never does not try.
"""

import multiprocessing
import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

JOBS = os.cpu_count() or 1
COMPILE = os.environ.get("OVERLAYD_COMPILE")
FLAGS = [] if os.environ.get("CFLAGS") else ["-O2", "-g0"]

if COMPILE not in (None, "", "always", "never"):
    raise SystemExit(f"OVERLAYD_COMPILE is {COMPILE!r}, and must be always, never, or not set")


def hot_modules() -> list[Extension]:
    """A module asks to be compiled by starting with a `# cython:` line."""
    return [
        Extension(".".join(path.with_suffix("").parts), [str(path)], extra_compile_args=FLAGS)
        for path in sorted(Path("overlayd").rglob("*.py"))
        if COMPILE != "never" and path.read_text(encoding="utf-8").startswith("# cython:")
    ]


# Workers that are not forked would run this file again.
workers = JOBS if multiprocessing.get_start_method() == "fork" else 0
extensions = cythonize(hot_modules(), build_dir="build/cython", language_level=3, nthreads=workers)
for extension in extensions:
    extension.optional = COMPILE != "always"
setup(ext_modules=extensions, options={"build_ext": {"parallel": JOBS}})
