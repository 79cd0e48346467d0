"""Reports on standard output, and remarks on standard error."""

import json
import sys
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from overlayd.lazy import LazyModule
from overlayd.text import printable

if TYPE_CHECKING:
    from rich import cells
else:
    cells = LazyModule("rich.cells")


def print_json(content: Any) -> None:
    print(json.dumps(content, indent=2))


def print_table(heading: Sequence[str], rows: Sequence[Sequence[object]], right: Sequence[int] = ()) -> None:
    for line in table_lines([heading, *rows] if heading else rows, right):
        print(line)


def table_lines(rows: Sequence[Sequence[object]], right: Sequence[int] = ()) -> Iterator[str]:
    """Plain columns that never wrap, so that `grep` and `awk` work. Those numbered in `right` are aligned right."""
    cell_len = cells.cell_len
    lines = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        pads = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        yield "  ".join(pads[i] + cell if i in right else cell + pads[i] for i, cell in enumerate(line)).rstrip()


def warn(message: str) -> None:
    print(f"overlayd: {printable(message)}", file=sys.stderr)
