"""The one reader of latency files, and the table that it makes. docs/latency-files.md lists the forms.

A file goes from `text` (characters) through `grids` or `documents` (rows of cells) and `blocks` (the table among titles
and notes) to one of `matrices`, `pairs` and `coordinates`, which say whose delay each cell is.
"""

import os
from typing import TYPE_CHECKING

from overlayd.lab.latency.overrides import Overrides, add_latency_flags
from overlayd.lab.latency.table import LatencyError, LatencyTable
from overlayd.lazy import LazyModule

# Every node of a testbed imports this package, and has no use for numpy.
if TYPE_CHECKING:
    from overlayd.lab.latency import reader
else:
    reader = LazyModule("overlayd.lab.latency.reader")

__all__ = ["LatencyError", "LatencyTable", "Overrides", "add_latency_flags", "read_latencies"]


def read_latencies(path: str | os.PathLike[str], overrides: Overrides | None = None) -> LatencyTable:
    """Reads a file, or standard input for "-". Show the table's `description` to the user."""
    return reader.read(os.fspath(path), overrides or Overrides())
