"""The JSON file that `overlayd tree` reads. docs/problem-files.md describes it."""

import json
import os
from collections import Counter
from typing import Annotated, Any, NamedTuple

from pydantic import BeforeValidator, Field, Strict, WithJsonSchema

from overlayd.errors import OverlaydError
from overlayd.lab.latency.text import Text, name_of, opened, tidy
from overlayd.lab.validation import Document, shown, validate
from overlayd.text import printable, suggest
from overlayd.trees import Graph, Problem
from overlayd.trees.graph import MAX_MS

# JSON's keys are always text, so a node numbered 7 is "7" in "nodes".
_Name = Annotated[
    str,
    BeforeValidator(lambda name: str(name) if type(name) is int else name),
    WithJsonSchema({"type": ["string", "integer"], "title": "name"}),
]
_Amount = Annotated[float, Field(ge=0, le=MAX_MS)]
_Link = Annotated[tuple[_Name, _Name, Annotated[_Amount, Field(title="delay in ms")]], Strict(False)]
_WHOLE = BeforeValidator(lambda number: int(number) if type(number) is float and number.is_integer() else number)


class Node(Document):
    """A machine that can receive the event and pass it on."""

    send_ms: _Amount
    """The time that it takes to send one copy of one fragment."""
    max_fanout: Annotated[int, Field(ge=0, le=int(MAX_MS)), _WHOLE] | None = None
    """The most children that it may have. With 0 it never relays."""
    weight: _Amount = 1.0
    """How much its delay counts in the mean."""
    price: _Amount = 0.0
    """The cost of each copy that it relays."""
    switch_ms: Annotated[list[_Amount], Field(min_length=1, fail_fast=True)] | None = None
    """How long its copy waits at its parent as the 1st, 2nd, ... child."""


class ProblemFile(Document):
    """One event that must get from a source to some receivers, for `overlayd tree`."""

    json_schema: str | None = Field(None, alias="$schema")
    """Tells an editor where this schema is. overlayd ignores it."""
    source: _Name
    """The node that publishes."""
    receivers: list[_Name] = Field(fail_fast=True)
    """The nodes to reach. Any other node may serve as a relay."""
    nodes: dict[str, Node]
    """Every node, by its name."""
    links: list[_Link] = Field(fail_fast=True)
    """Each is two nodes and the one-way delay between them, which holds in both directions."""
    fragments: Annotated[int, Field(ge=1, le=int(MAX_MS)), _WHOLE] = 1
    """How many fragments the event has."""
    delay_bound_ms: _Amount | None = None
    """When the last receiver must have the event."""


class ProblemFileError(OverlaydError):
    """The file cannot be read as a problem. The message names the place."""


class NamedProblem(NamedTuple):
    problem: Problem
    names: list[str]  # by node number, spelt as in "nodes"


def read_problem(path: str | os.PathLike[str], max_nodes: int | None = None) -> NamedProblem:
    """Reads UTF-8, UTF-16 or UTF-32, gzipped or not. Whatever could mean two things is refused."""
    try:
        file = validate(ProblemFile, _document(os.fspath(path)))
        if max_nodes is not None and len(file.nodes) > max_nodes:
            raise ProblemFileError(f"has {len(file.nodes):,} nodes, and the limit for this algorithm is {max_nodes:,}")
        return _problem(file)
    except OverlaydError as error:
        raise ProblemFileError(printable(f"{name_of(os.fspath(path))}: {error}")) from error


def _document(path: str) -> Any:
    with opened(path) as source:
        content = Text(source, None)
        text = content.whole()
    if content.is_guessed:
        raise ProblemFileError("neither UTF-8 nor UTF-16, so names could be misread; save it as UTF-8")
    if not text.strip():
        raise ProblemFileError("the file is empty")
    try:
        return json.loads(text.rstrip("\x1a"), object_pairs_hook=_without_twins)
    except json.JSONDecodeError as error:
        raise ProblemFileError(f"line {error.lineno}, column {error.colno}: not JSON: {error.msg}") from error
    except (RecursionError, ValueError) as error:
        raise ProblemFileError("the JSON is nested too deeply, or has a number far too long") from error


def _without_twins(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise ProblemFileError(f"the key {shown(key)} stands twice in one object")
    return found


def _problem(file: ProblemFile) -> NamedProblem:
    names, nodes = list(file.nodes), list(file.nodes.values())
    numbers = _Numbers(names)
    problem = Problem(
        _graph(file.links, numbers),
        numbers.of(file.source, "source"),
        [numbers.of(name, f"receivers[{at}]") for at, name in enumerate(file.receivers)],
        [node.send_ms for node in nodes],
        max_fanout=[len(nodes) if node.max_fanout is None else node.max_fanout for node in nodes],
        weights=[node.weight for node in nodes],
        fragments=file.fragments,
        prices=[node.price for node in nodes],
        delay_bound_ms=file.delay_bound_ms,
        switch_ms={number: node.switch_ms for number, node in enumerate(nodes) if node.switch_ms},
    )
    return NamedProblem(problem, names)


class _Numbers:
    """Names to node numbers. Names that look the same are the same, whatever their spaces and Unicode form."""

    def __init__(self, names: list[str]) -> None:
        self.count = len(names)
        self._exact = {name: number for number, name in enumerate(names)}
        self._tidy: dict[str, int] = {}
        for number, name in enumerate(names):
            twin = self._tidy.setdefault(tidy(name), number)
            if twin != number:
                raise ProblemFileError(f"nodes: {names[twin]!a} and {name!a} look like one name")

    def of(self, name: str, place: str) -> int:
        number = self._exact[name] if name in self._exact else self._tidy.get(tidy(name))
        if number is None:
            raise ProblemFileError(f'{place}: {shown(name)} is not in "nodes"{suggest(name, self._exact, shown)}')
        return number


def _graph(links: list[tuple[str, str, float]], numbers: _Numbers) -> Graph:
    first_seen: dict[tuple[int, int], tuple[int, float]] = {}
    for at, (one, other, delay_ms) in enumerate(links):
        place = f"links[{at}]"
        a, b = numbers.of(one, place), numbers.of(other, place)
        if a == b:
            raise ProblemFileError(f"{place}: links {shown(one)} to itself")
        earlier, earlier_ms = first_seen.setdefault((min(a, b), max(a, b)), (at, delay_ms))
        if earlier_ms != delay_ms:
            raise ProblemFileError(
                f"{place}: gives {delay_ms} ms where links[{earlier}] gives {earlier_ms}; links hold both ways"
            )
    return Graph(numbers.count, [(a, b, delay_ms) for (a, b), (_, delay_ms) in first_seen.items()])
