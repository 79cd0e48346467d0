"""Latencies in JSON, laid out as the grid that a spreadsheet would hold."""

import json
from typing import Any

from overlayd.lab.latency.grids import Grid, Row, grid_of
from overlayd.lab.latency.table import LatencyError
from overlayd.lab.latency.text import tidy
from overlayd.lab.latency.values import as_text

_NAME_KEYS = ("names", "nodes", "labels", "regions", "hosts", "sites", "columns")
_WRAPPER_KEYS = ("data", "latency", "latencies", "results", "matrix", "links", "pairs")


def is_json(text: str) -> bool:
    start = "".join(text[:200].split())
    return start.startswith(("{", "[[", "[{", "[]"))


def json_grid(text: str) -> Grid:
    try:
        return _grid(_parse(text), [])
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


def _grid(document: Any, captions: list[str]) -> Grid:
    if isinstance(document, dict):
        captions += [f"{key} ({value})" for key, value in document.items() if isinstance(value, str)]
        parts = {key: value for key, value in document.items() if isinstance(value, dict | list)}
        names = next(
            (parts.pop(key) for key in _NAME_KEYS if isinstance(parts.get(key), list) and len(parts) > 1), None
        )
        wrappers = [key for key in parts if key.lower() in _WRAPPER_KEYS] or list(parts)
        inner = parts[wrappers[0]] if len(wrappers) == 1 else None
        if inner and (isinstance(inner, list) or any(isinstance(value, dict | list) for value in inner.values())):
            captions.append(wrappers[0])
            if (
                names
                and isinstance(inner, list)
                and all(isinstance(row, list) and len(row) == len(names) for row in inner)
            ):
                inner = inner if any(isinstance(row[0], str) for row in inner) else [names, *inner]
            return _grid(inner, captions)
        grid = _nested(parts)
    elif not isinstance(document, list):
        raise LatencyError("the JSON holds neither an object nor a list")
    elif all(isinstance(row, list) for row in document):
        grid = grid_of(((number, [*map(as_text, row)]) for number, row in enumerate(document, 1)), "entry")
    elif all(isinstance(row, dict) for row in document):
        keys = list(dict.fromkeys(key for row in document for key in row))
        grid = grid_of(enumerate([keys, *([as_text(row.get(key)) for key in keys] for row in document)]), "entry")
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
            pairs.append((source, destination, value if isinstance(value, dict) else {"delay": value}))
    keys = list(dict.fromkeys(key for _, _, values in pairs for key in values))
    rows = [Row("keys", ["source", "destination", *keys])]
    for source, destination, values in pairs:
        cells = [source, destination, *(as_text(values.get(key)) for key in keys)]
        rows.append(Row(f"{source!r} to {destination!r}", [tidy(cell) for cell in cells]))
    return Grid(rows)
