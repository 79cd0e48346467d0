"""Events on the command line: the flags that say how to send them, and how they are printed."""

import argparse
import base64
import json
import sys

from overlayd.cli._values import checked
from overlayd.client.values import Event
from overlayd.text import printable, quoted

_OPTIONS = {
    "to": ("NODES", "only to these nodes' subscribers, separated by commas"),
    "objective": ("min-sum|min-max", "shorten the mean delay (default) or the longest"),
    "algorithm": ("NAME", "how to build the tree (default: auto)"),
    "encoding": ("list|bloom", "how the tree travels (default: list)"),
    "delivery": ("reliable|best-effort", "whether losses are repaired (default: reliable)"),
    "deadline": ("TIME", "drop a best-effort event that has waited this long, such as 50ms"),
    "delay-bound": ("TIME", "reach everyone this soon, with the fewest paid copies"),
}


def add_sending_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-H", "--header", action="append", default=[], type=checked(_header), metavar="NAME:VALUE", help="repeatable"
    )
    for name, (form, summary) in _OPTIONS.items():
        parser.add_argument(f"--{name}", metavar=form, help=summary, action="append" if name == "to" else "store")


def headers_of(arguments: argparse.Namespace) -> dict[str, str]:
    headers = dict(arguments.header)
    for name in _OPTIONS:
        if (value := getattr(arguments, name.replace("-", "_"))) is not None:
            headers[f"Overlay-{name.title()}"] = ",".join(value) if name == "to" else value
    return headers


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
