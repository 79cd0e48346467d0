"""Compiles the hot modules. Without a C compiler the same sources are installed, and run interpreted.

Cython takes every module that starts with a `# cython:` line: the tree algorithms, and the path of an event. A `.pyx`
file calls C libraries, and takes the place of the `.py` file beside it.

OVERLAYD_COMPILE=always makes a failure to compile fail the build, and OVERLAYD_COMPILE=never does not try.
"""

import gc
import multiprocessing
import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

JOBS = os.cpu_count() or 1
COMPILE = os.environ.get("OVERLAYD_COMPILE")
OWN_FLAGS = bool(os.environ.get("CFLAGS"))

LEFT_OUT = () if sys.platform == "linux" else (Path("overlayd/daemon/net/batch_io.pyx"),)

if COMPILE not in (None, "", "always", "never"):
    raise SystemExit(f"OVERLAYD_COMPILE is {COMPILE!r}, and must be always, never, or not set")


def flags(path: Path) -> list[str]:
    """Loops over arrays and bytes gain from -O2. The rest mostly makes calls, and compiles a third faster at -O1."""
    return [] if OWN_FLAGS else ["-O2" if path.parts[1] in ("trees", "wire") else "-O1", "-g0"]


def modules_to_compile() -> list[Extension]:
    gc.set_threshold(200_000)  # Cython would spend a third of its time in collections
    sources = [*Path("overlayd").rglob("*.py"), *Path("overlayd").rglob("*.pyx")]
    modules = [
        Extension(".".join(path.with_suffix("").parts), [str(path)], extra_compile_args=flags(path))
        for path in sorted(sources)
        if path not in LEFT_OUT and path.read_text(encoding="utf-8").startswith("# cython:")
    ]
    # Workers that are not forked would run this file again.
    workers = JOBS if multiprocessing.get_start_method() == "fork" else 0
    return cythonize(modules, build_dir="build/cython", language_level=3, nthreads=workers)


class BuildAllOrNothing(build_ext):
    """Compiled modules call each other directly, so some of them without the rest would not import."""

    def build_extensions(self) -> None:
        super().build_extensions()
        built = [Path(self.get_ext_fullpath(extension.name)) for extension in self.extensions]
        if not all(path.exists() for path in built):
            for path in built:
                path.unlink(missing_ok=True)


extensions = [] if COMPILE == "never" else modules_to_compile()
for extension in extensions:
    extension.optional = COMPILE != "always"
setup(ext_modules=extensions, cmdclass={"build_ext": BuildAllOrNothing}, options={"build_ext": {"parallel": JOBS}})
