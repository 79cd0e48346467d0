"""Compiles the hot modules. Without a C compiler the same sources are installed, and run interpreted.

Cython takes the loops over arrays and bytes, which start with a `# cython:` line. mypyc takes the path of a datagram,
which is many small objects calling each other, as it stands.

OVERLAYD_COMPILE=always makes a failure to compile fail the build, and OVERLAYD_COMPILE=never does not try.
"""

import multiprocessing
import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from mypyc.build import mypycify
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

JOBS = os.cpu_count() or 1
COMPILE = os.environ.get("OVERLAYD_COMPILE")
OWN_FLAGS = bool(os.environ.get("CFLAGS"))

# Not wire.messages: it checks fields by annotations that mypyc would drop.
DATAGRAM_PATH = {
    "wire": "batches list_route packets paths session varint",
    "node": "context core timers",
    "node/transport": "link links loss_recovery pacer reassembly rtt send_queue uplink",
    "node/routing": "forwarding path_vector table",
    "node/membership": "members",
    "node/planning": "flows fragments recipients",
    "node/delivery": "reorder_buffer retransmit_buffer source",
    "daemon/net": "contention driver udp",
}

if COMPILE not in (None, "", "always", "never"):
    raise SystemExit(f"OVERLAYD_COMPILE is {COMPILE!r}, and must be always, never, or not set")


def by_cython() -> list[Extension]:
    flags = [] if OWN_FLAGS else ["-O2", "-g0"]
    sources = [*Path("overlayd").rglob("*.py"), *(Path("overlayd").rglob("*.pyx") if sys.platform == "linux" else ())]
    modules = [
        Extension(".".join(path.with_suffix("").parts), [str(path)], extra_compile_args=flags)
        for path in sorted(sources)
        if path.read_text(encoding="utf-8").startswith("# cython:")
    ]
    # Workers that are not forked would run this file again.
    workers = JOBS if multiprocessing.get_start_method() == "fork" else 0
    return cythonize(modules, build_dir="build/cython", language_level=3, nthreads=workers)


def by_mypyc() -> list[Extension]:
    """One library, and then a stub for each module in it."""
    sources = [f"overlayd/{package}/{name}.py" for package, names in DATAGRAM_PATH.items() for name in names.split()]
    # The result must not depend on which libraries happen to be installed.
    checks = ["--config-file=", "--no-site-packages", "--ignore-missing-imports", "--follow-imports=silent"]
    modules = mypycify(
        [*checks, "--cache-dir=build/mypy", *sources],
        opt_level="1",  # most of the time is spent inside Python's own functions, so more is not worth the wait
        debug_level="0",
        group_name="overlayd._datagram_path",
        target_dir="build/mypyc",
    )
    for module in modules:
        flags = [flag for flag in module.extra_compile_args if flag != "-Werror"]
        module.extra_compile_args = [flag for flag in flags if not (OWN_FLAGS and flag.startswith("-O"))]
    return modules


class BuildAllOrNothing(build_ext):
    """Compiled modules call each other directly, so some of them without the rest would not import."""

    def build_extensions(self) -> None:
        super().build_extensions()
        built = [Path(self.get_ext_fullpath(extension.name)) for extension in self.extensions]
        if not all(path.exists() for path in built):
            for path in built:
                path.unlink(missing_ok=True)


extensions = [] if COMPILE == "never" else by_mypyc() + by_cython()
for extension in extensions:
    extension.optional = COMPILE != "always"
setup(ext_modules=extensions, cmdclass={"build_ext": BuildAllOrNothing}, options={"build_ext": {"parallel": JOBS}})
