"""Events on the command line: the flags that say how to send them, and how they are printed."""

import argparse
import base64
import json
import sys
from collections.abc import Collection
from typing import TYPE_CHECKING, Any, cast

from overlayd.cli._values import checked
from overlayd.client.values import Event, Options
from overlayd.daemon.units import parse_duration
from overlayd.lazy import LazyModule
from overlayd.text import printable, quoted, suggest
from overlayd.wire.names import is_node_name

if TYPE_CHECKING:
    from overlayd.trees import algorithms
else:
    algorithms = LazyModule("overlayd.trees.algorithms")


def _node_names(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",") if name.strip()]
    for name in names:
        if not is_node_name(name):
            raise ValueError(f"{quoted(name)} is not a node's name")
    return names


def _algorithm(text: str) -> str:
    if (name := text.strip().lower()) not in algorithms.ALGORITHMS:
        hint = suggest(name, algorithms.ALGORITHMS) or "; `overlayd tree --help` lists them"
        raise ValueError(f"{quoted(text)} is not an algorithm{hint}")
    return name


def _milliseconds(text: str) -> float:
    if not (duration_us := parse_duration(text)):
        raise ValueError("must be more than zero")
    return duration_us / 1000


def _one_of(*choices: str) -> dict[str, Any]:
    return {"type": str.lower, "choices": choices, "metavar": "|".join(choices)}


_NODES = {"type": checked(_node_names), "action": "extend", "metavar": "NODES"}
_TIME = {"type": checked(_milliseconds), "metavar": "TIME"}
# By the name of the library's argument: the flag's help, and what else argparse needs.
_OPTION_FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
    "to": ("only to these nodes, separated by commas", _NODES),
    "objective": ("shorten the mean delay (default) or the longest", _one_of("min-sum", "min-max")),
    "algorithm": ("how to build the tree (default: auto)", {"type": checked(_algorithm), "metavar": "NAME"}),
    "encoding": ("how the tree is written into a datagram (default: list)", _one_of("list", "bloom")),
    "delivery": ("whether losses are repaired (default: reliable)", _one_of("reliable", "best-effort")),
    "deadline_ms": ("drop a best-effort event that has waited this long, such as 50ms", _TIME),
    "delay_bound_ms": ("reach everyone this soon, with the fewest paid copies", _TIME),
    "priority": ("a higher one overtakes a lower one (default: normal)", _one_of("urgent", "normal", "bulk")),
    "paths": (
        "with 2, reach each node by two ways that share no relay (default: 1)",
        {"type": int, "choices": (1, 2), "metavar": "1|2"},
    ),
}


def add_option_flags(parser: argparse.ArgumentParser, without: Collection[str] = ()) -> None:
    """A flag for each of the library's publish options. `options_of` reads them back."""
    for name, (summary, traits) in _OPTION_FLAGS.items():
        if name not in without:
            parser.add_argument(f"--{name.removesuffix('_ms').replace('_', '-')}", dest=name, help=summary, **traits)


def options_of(arguments: argparse.Namespace) -> Options:
    return cast(Options, {name: getattr(arguments, name, None) for name in _OPTION_FLAGS})


def add_sending_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-H", "--header", action="append", default=[], type=checked(_header), metavar="NAME:VALUE", help="repeatable"
    )
    add_option_flags(parser)


def add_printing_flags(parser: argparse.ArgumentParser) -> None:
    forms = parser.add_mutually_exclusive_group()
    forms.add_argument("--json", action="store_true", help="a line of JSON an event, with its subject and source")
    forms.add_argument("--raw", action="store_true", help="the data exactly, with nothing added")


def render(event: Event, arguments: argparse.Namespace, on_terminal: bool) -> bytes:
    """By default one line: the data as it is, unless it would break the line or act on a terminal."""
    if arguments.raw:
        return event.data
    if arguments.json:
        return json.dumps(_as_json(event)).encode() + b"\n"
    if on_terminal:
        return printable(event.data.decode(errors="surrogateescape")).encode() + b"\n"
    return event.data.replace(b"\n", b"\\n") + b"\n"


def write_out(data: bytes) -> None:
    sys.stdout.buffer.write(data)
    sys.stdout.buffer.flush()


def _as_json(event: Event) -> dict[str, object]:
    content: dict[str, object] = {"subject": event.subject, "source": event.source}
    try:
        content["data"] = event.data.decode()
    except UnicodeDecodeError:
        content["data_base64"] = base64.b64encode(event.data).decode()
    return content | {name: value for name, value in (("reply", event.reply), ("headers", event.headers)) if value}


def _header(text: str) -> tuple[str, str]:
    name, colon, value = text.partition(":")
    if not colon:
        raise ValueError(f"{quoted(text)} is not NAME:VALUE")
    return name.strip(), value.strip()
