"""The JSON file that `overlayd tree` reads. docs/algorithms.md describes it."""

import json
import os
from collections import Counter
from typing import Any, NamedTuple

from overlayd.errors import OverlaydError
from overlayd.lab.latency.text import Text, name_of, opened, tidy
from overlayd.text import printable, suggest
from overlayd.trees import Graph, Problem
from overlayd.trees.graph import MAX_MS

_REQUIRED_KEYS = ("source", "receivers", "nodes", "links")
_OPTIONAL_KEYS = ("fragments", "delay_bound_ms")
_REQUIRED_NODE_KEYS = ("send_ms",)
_OPTIONAL_NODE_KEYS = ("max_fanout", "weight", "price", "switch_ms")
_SHOWN_LETTERS = 40


class ProblemFileError(OverlaydError):
    """The file cannot be read as a problem. The message names the place."""


class NamedProblem(NamedTuple):
    problem: Problem
    names: list[str]  # by node number, spelt as in "nodes"


def read_problem(path: str | os.PathLike[str]) -> NamedProblem:
    """Reads UTF-8, UTF-16 or UTF-32, gzipped or not. Whatever could mean two things is refused."""
    try:
        return _problem(_document(os.fspath(path)))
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
        raise ProblemFileError(f"the key {_shown(key)} stands twice in one object")
    return found


def _problem(document: Any) -> NamedProblem:
    _check_keys(document, "the top level", _REQUIRED_KEYS, _OPTIONAL_KEYS)
    nodes = _of_kind(document["nodes"], dict, "nodes", 'an object such as {"a": {"send_ms": 10}}')
    numbers = _Numbers(list(nodes))
    send_ms, max_fanout, weights, prices = [], [], [], []
    switch_ms = {}
    for number, (name, node) in enumerate(nodes.items()):
        place = f"nodes[{_shown(name)}]"
        _check_keys(node, place, _REQUIRED_NODE_KEYS, _OPTIONAL_NODE_KEYS)
        send_ms.append(_amount(node["send_ms"], f"{place}.send_ms"))
        max_fanout.append(_count(node.get("max_fanout", len(nodes)), f"{place}.max_fanout", 0))
        weights.append(_amount(node.get("weight", 1), f"{place}.weight"))
        prices.append(_amount(node.get("price", 0), f"{place}.price"))
        if "switch_ms" in node:
            switch_ms[number] = _vector(node["switch_ms"], f"{place}.switch_ms")
    receivers = _of_kind(document["receivers"], list, "receivers", "a list of names")
    problem = Problem(
        _graph(_of_kind(document["links"], list, "links", "a list"), numbers),
        numbers.of(document["source"], "source"),
        [numbers.of(name, f"receivers[{at}]") for at, name in enumerate(receivers)],
        send_ms,
        max_fanout=max_fanout,
        weights=weights,
        fragments=_count(document.get("fragments", 1), "fragments", 1),
        prices=prices,
        delay_bound_ms=_amount(document["delay_bound_ms"], "delay_bound_ms") if "delay_bound_ms" in document else None,
        switch_ms=switch_ms,
    )
    return NamedProblem(problem, list(nodes))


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

    def of(self, name: Any, place: str) -> int:
        # JSON's keys are always text, so a node numbered 7 is "7" there.
        text = str(name) if type(name) is int else _of_kind(name, str, place, "a node's name")
        number = self._exact[text] if text in self._exact else self._tidy.get(tidy(text))
        if number is None:
            raise ProblemFileError(f'{place}: {_shown(name)} is not in "nodes"{suggest(text, self._exact, _shown)}')
        return number


def _graph(links: list[Any], numbers: _Numbers) -> Graph:
    first_seen: dict[tuple[int, int], tuple[int, float]] = {}
    for at, link in enumerate(links):
        place = f"links[{at}]"
        if not isinstance(link, list) or len(link) != 3:
            raise ProblemFileError(f"{place}: expected [name, name, delay in ms], not {_shown(link)}")
        a, b, delay_ms = numbers.of(link[0], place), numbers.of(link[1], place), _amount(link[2], place)
        if a == b:
            raise ProblemFileError(f"{place}: links {_shown(link[0])} to itself")
        earlier, earlier_ms = first_seen.setdefault((min(a, b), max(a, b)), (at, delay_ms))
        if earlier_ms != delay_ms:
            raise ProblemFileError(
                f"{place}: gives {delay_ms} ms where links[{earlier}] gives {earlier_ms}; links hold both ways"
            )
    return Graph(numbers.count, [(a, b, delay_ms) for (a, b), (_, delay_ms) in first_seen.items()])


def _check_keys(value: Any, place: str, required: tuple[str, ...], optional: tuple[str, ...]) -> None:
    _of_kind(value, dict, place, f"an object with {', '.join(map(_shown, required))}")
    for key in value:
        if key not in required and key not in optional:
            raise ProblemFileError(f"{place}: unknown key {_shown(key)}{suggest(key, required + optional, _shown)}")
    for key in required:
        if key not in value:
            raise ProblemFileError(f"{place}: {_shown(key)} is missing")


def _of_kind(value: Any, kind: type, place: str, expected: str) -> Any:
    if not isinstance(value, kind):
        raise ProblemFileError(f"{place}: expected {expected}, not {_shown(value)}")
    return value


def _amount(value: Any, place: str) -> float:
    if type(value) not in (int, float) or not 0 <= value <= MAX_MS:
        raise ProblemFileError(f"{place}: expected a number from 0 to {MAX_MS:.0f}, not {_shown(value)}")
    return float(value)


def _vector(value: Any, place: str) -> list[float]:
    if not isinstance(value, list) or not value:
        raise ProblemFileError(f"{place}: expected a list of delays in ms, one for each turn, not {_shown(value)}")
    return [_amount(each, f"{place}[{at}]") for at, each in enumerate(value)]


def _count(value: Any, place: str, least: int) -> int:
    if type(value) not in (int, float) or not least <= value <= MAX_MS or value % 1:
        raise ProblemFileError(f"{place}: expected a whole number from {least} to {MAX_MS:.0f}, not {_shown(value)}")
    return int(value)


def _shown(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False)
    return text if len(text) <= _SHOWN_LETTERS else f"{text[:_SHOWN_LETTERS]}..."
