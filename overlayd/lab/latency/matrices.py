"""Matrices of delays: plain, triangular, or labelled along one side or both."""

from collections import Counter

from overlayd.lab.latency.blocks import Block, Layout, is_summary
from overlayd.lab.latency.grids import Row
from overlayd.lab.latency.table import LatencyError
from overlayd.lab.latency.values import is_missing, is_nil, is_number, is_word


def matrix(block: Block, told: str | None) -> Layout:
    if told != "matrix" and (_has_numbers_for_labels(block) or (told and not block.header)):
        block = Block(block.body[0], block.body[1:], block.margin)
    if not block.body:
        raise LatencyError("holds no rows of delays")
    header, size = block.header if told != "matrix" else None, len(block.body)
    labels = label_column(block)
    if header and (labels is not None or 0 in block.word_columns()):
        return _labelled(block, header, labels or 0, trusted=told is not None)
    if 0 in block.word_columns():
        return _square(block, [row.cells[0] for row in block.body], 1, Layout("matrix with named rows"))
    if header and len(header.cells) == size:
        return _square(block, header.cells, 0, Layout("matrix with named columns", list(header.units)))
    if header and len(header.cells) == block.width:
        raise LatencyError(f"{header.place} has {len(header.cells)} headings, over {size} rows that have no names")
    layout = Layout("matrix with nodes numbered from 0", [" ".join(block.headings)])
    return _square(block, [str(node) for node in range(size)], 0, layout)


def label_column(block: Block) -> int | None:
    """The column that repeats the headings."""
    headings = set(block.headings) - {""}
    for column in range(block.width if len(headings) > 1 else 0):
        repeats = sum(row.at(column) in headings for row in block.body)
        has_room = column == 0 and len(block.headings) > len(block.body) == repeats
        if has_room or (repeats > len(block.body) / 2 and column in block.word_columns()):
            return column
    return None


def _has_numbers_for_labels(block: Block) -> bool:
    """Whether the first row numbers the columns, as a data frame's export does."""
    (corner, *labels), rest = block.body[0].cells, block.body[1:]
    if not labels or not all(map(str.isdecimal, labels)) or len(set(labels)) < len(labels):
        return False
    counts_up = [int(label) - at for at, label in enumerate(labels)] == [int(labels[0])] * len(labels)
    if len(rest) == len(labels) + 1:
        return counts_up and corner.isdecimal()
    if sorted(row.cells[0] for row in rest) != sorted(labels) or is_number(corner):
        return False
    # A plain matrix with a blank diagonal is symmetric too, and also has a blank corner.
    return counts_up or is_word(corner) or any(is_number(row.at(at)) for at, row in enumerate(rest, 1))


def _square(block: Block, names: list[str], skip: int, layout: Layout) -> Layout:
    """Row i and column i are the same node."""
    size, lengths = len(names), [len(row.cells) - skip for row in block.body]
    _refuse_twins(names, "the names")
    is_lower = all(length in (at, at + 1) for at, length in enumerate(lengths))
    is_upper = all(lengths[at] == size - at and is_nil(row.at(skip)) for at, row in enumerate(block.body))
    if max(lengths) != size and not is_lower:
        row = block.body[lengths.index(max(lengths))]
        raise LatencyError(
            f"{row.place} has {max(lengths)} values, but a matrix of {size} rows needs {size} (--latency-layout)"
        )
    layout.nodes = names
    for at, row in enumerate(block.body):
        start = at if is_upper else 0
        layout.delays += [(names[at], names[start + to], block.cell(row, to + skip)) for to in range(lengths[at])]
    if not is_upper:
        _refuse_short_rows(layout, dict(zip(names, block.body, strict=True)), dict(enumerate(names, skip)))
    return layout


def _labelled(block: Block, header: Row, labels: int, *, trusted: bool) -> Layout:
    sources = [row.at(labels) for row in block.body]
    known = {source.casefold() for source in sources if source}
    if labels == 0 and header.cells[0].casefold() in known:  # written without a corner cell
        header = block.header = Row(header.place, ["", *header.cells])
    layout = Layout("labelled matrix", [header.at(labels)])
    uplink = block.uplink_column(layout)
    columns = {at: label for at, label in enumerate(header.cells) if label and at not in (labels, uplink)}
    layout.captions.append(" ".join(unit for at, unit in enumerate(header.units) if at in columns))
    shared = known & {label.casefold() for label in columns.values()}
    if len(shared) < min(len(sources), len(columns)) / 2 and not trusted:
        raise LatencyError(
            f"{header.place} and the first column name different nodes, such as {header.cells[-1]!r} and"
            f" {sources[-1]!r}; if that is meant, give --latency-layout labelled-matrix"
        )
    _refuse_twins(sources, "the first column")
    _refuse_twins(list(columns.values()), header.place)
    lone = [name for name in (*sources, *columns.values()) if name.casefold() not in shared]
    layout.nodes = [name for name in (*sources, *columns.values()) if not is_summary(name)]
    if summaries := sorted({name for name in (*sources, *columns.values()) if is_summary(name)}):
        layout.notes.append(f"left out {', '.join(map(repr, summaries))}")
    if lone := [name for name in lone if not is_summary(name)]:
        layout.notes.append(f"{len(lone)} with only a row or only a column, such as {', '.join(map(repr, lone[:4]))}")
    for source, row in zip(sources, block.body, strict=True):
        if not source:
            raise LatencyError(f"{row.place} has no name")
        for at, text in enumerate([] if source in summaries else row.cells):
            if at == uplink:
                layout.uplinks[source] = block.cell(row, at)
            elif at in columns and columns[at] not in summaries:
                layout.delays.append((source, columns[at], block.cell(row, at)))
            elif at not in columns and at != labels and text:
                raise block.cell(row, at).error("stands in a column without a name")
    _refuse_short_rows(layout, dict(zip(sources, block.body, strict=True)), columns)
    return layout


def _refuse_short_rows(layout: Layout, rows: dict[str, Row], columns: dict[int, str]) -> None:
    """A line may stop early in a triangle, or where the other direction is missing too. Otherwise it lost a cell."""
    last = max(columns, default=0)
    short = {name: row.written for name, row in rows.items() if row.written is not None and row.written <= last}
    given = {(a, b) for a, b, cell in layout.delays if a != b and not is_missing(cell.text)} if short else set()
    if any((b, a) in given for a, b in given):
        for name, written in short.items():
            if any((other, name) in given for at, other in columns.items() if at >= written):
                raise LatencyError(f"{rows[name].place} has {written} cells of {last + 1}; mark a missing delay with -")


def _refuse_twins(names: list[str], place: str) -> None:
    for name, count in Counter(name.casefold() for name in names if name).items():
        if count > 1:
            raise LatencyError(f"{name!r} stands twice in {place}")
