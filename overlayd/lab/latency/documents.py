"""Latencies in JSON, laid out as the grid that a spreadsheet would hold."""

import json
from typing import Any

from overlayd.lab.latency import headings
from overlayd.lab.latency.delays import listed
from overlayd.lab.latency.grids import Grid, grid_of, joined, row_of, rows_of
from overlayd.lab.latency.table import LatencyError
from overlayd.lab.latency.values import as_text

_NAME_KEYS = ("names", "nodes", "labels", "regions", "hosts", "sites", "columns")
_WRAPPER_KEYS = ("data", "latency", "latencies", "results", "matrix", "links", "pairs")
# Under one of these keys, a single word such as "s" or "rtt" describes the delays. Under others it may be a name.
_DESCRIBING_WORDS = (
    headings.UNIT_LABEL | headings.DELAY | {"kind", "type", "metric", "measure", "measurement", "method"}
)
_MAX_EMPTY_CELLS = 1_000_000  # that entries with different keys may leave in the grid


def is_json(text: str) -> bool:
    start = "".join(text[:200].split())
    return start.startswith(("{", "[[", "[{", "[]"))


def json_grid(text: str) -> tuple[Grid, list[str]]:
    """The grid, and a note of the parts that it leaves out."""
    left_out: list[str] = []
    try:
        return _grid(_parse(text), [], left_out), [f"left out {listed(left_out)}"] * bool(left_out)
    except RecursionError as error:
        raise LatencyError("the JSON is nested too deeply") from error


def _parse(text: str) -> Any:
    try:
        try:
            return json.loads(text, object_pairs_hook=_object)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data" or not text.lstrip().partition("\n")[0].rstrip().endswith("}"):
                raise
        lines = ",\n".join(line for line in text.splitlines() if line.strip())
        return json.loads(f"[{lines}]", object_pairs_hook=_object)
    except ValueError as error:
        raise LatencyError(f"not valid JSON: {error}") from error


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise LatencyError(f"the key {key!r} stands twice in one object")
        found[key] = value
    return found


def _captions(document: dict[str, Any]) -> list[str]:
    """The texts in an object that may state the unit or the kind of the delays."""
    texts = ((key, headings.words_of(key), value) for key, value in document.items() if isinstance(value, str))
    return [
        f"{key} ({value})"
        for key, words, value in texts
        if words & _DESCRIBING_WORDS or (" " in value and not words & (headings.SOURCE | headings.DESTINATION))
    ]


def _grid(document: Any, captions: list[str], left_out: list[str]) -> Grid:
    if isinstance(document, dict):
        captions += _captions(document)
        parts = {key: value for key, value in document.items() if isinstance(value, dict | list)}
        names = next(
            (parts.pop(key) for key in _NAME_KEYS if isinstance(parts.get(key), list) and len(parts) > 1), None
        )
        wrappers = [key for key in parts if key.lower() in _WRAPPER_KEYS] or list(parts)
        inner = parts[wrappers[0]] if len(wrappers) == 1 else None
        if inner and (isinstance(inner, list) or any(isinstance(value, dict | list) for value in inner.values())):
            captions.append(wrappers[0])
            del parts[wrappers[0]]
            left_out += parts
            captions += [text for part in parts.values() if isinstance(part, dict) for text in _captions(part)]
            if (
                names
                and isinstance(inner, list)
                and all(isinstance(row, list) and len(row) == len(names) for row in inner)
            ):
                inner = inner if any(isinstance(row[0], str) for row in inner) else [names, *inner]
            return _grid(inner, captions, left_out)
        grid = _nested(parts)
    elif not isinstance(document, list):
        raise LatencyError("the JSON holds neither an object nor a list")
    elif all(isinstance(row, list) for row in document):
        grid = grid_of(rows_of(enumerate((joined(map(as_text, row)) for row in document), 1), "entry"))
    elif all(isinstance(row, dict) for row in document):
        keys = _keys(document)
        lines = [joined(keys), *(joined(as_text(row.get(key)) for key in keys) for row in document)]
        grid = grid_of(rows_of(enumerate(lines), "entry"))
    else:
        raise LatencyError("the JSON list holds neither rows nor objects throughout")
    grid.comments = captions
    return grid


def _nested(sources: dict[str, Any]) -> Grid:
    """`{source: {destination: delay}}`, where a delay may be an object of statistics."""
    pairs = []
    for source, destinations in sources.items():
        if not isinstance(destinations, dict):
            raise LatencyError(f"{source!r} should hold an object of destinations and their delays")
        for destination, value in destinations.items():
            pairs.append((source, destination, value if isinstance(value, dict) else {"value": value}))
    keys = _keys([values for _, _, values in pairs])
    rows = [row_of("keys", joined(["source", "destination", *keys]))]
    for source, destination, values in pairs:
        cells = [source, destination, *(as_text(values.get(key)) for key in keys)]
        rows.append(row_of(f"{source!r} to {destination!r}", joined(cells)))
    return Grid(list(filter(None, rows)))


def _keys(entries: list[dict[str, Any]]) -> list[str]:
    """The keys of all entries, which become the grid's columns."""
    keys = list(dict.fromkeys(key for entry in entries for key in entry))
    if len(keys) * len(entries) > _MAX_EMPTY_CELLS + 4 * sum(map(len, entries)):
        raise LatencyError(
            f"its entries have {len(keys):,} different keys; give each a source, a destination and an rtt"
        )
    return keys
