"""`overlayd pub`: publishes its argument, or each line of standard input."""

import argparse
import base64
import json
import os
from collections.abc import AsyncIterator
from dataclasses import asdict
from typing import NamedTuple

from overlayd.cli._events import add_sending_flags, options_of
from overlayd.cli._stdin import read_all, read_lines
from overlayd.cli._talk import add_connection_flags, talk
from overlayd.cli._values import subject as checked_subject
from overlayd.client.mesh import Mesh
from overlayd.client.values import as_headers
from overlayd.errors import OverlaydError, UsageError
from overlayd.text import printable

_JSON_KEYS = {"subject", "data", "data_base64", "headers", "reply", "source"}


class _Outgoing(NamedTuple):
    subject: str
    data: bytes
    headers: dict[str, str]
    reply: str | None = None


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "subject",
        type=checked_subject,
        metavar="SUBJECT",
        nargs="?",
        help="needed unless each line of --json has its own",
    )
    parser.add_argument("data", metavar="DATA", nargs="?", help="without it, each line of standard input is an event")
    forms = parser.add_mutually_exclusive_group()
    forms.add_argument("--raw", action="store_true", help="all of standard input is one event")
    forms.add_argument("--json", action="store_true", help="standard input is lines of JSON, as `sub --json` writes")
    parser.add_argument(
        "--receipt", action="store_true", help="print as JSON which nodes have each event, and fail if any lacks one"
    )
    add_sending_flags(parser)
    add_connection_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.subject is None and not arguments.json:
        raise UsageError("pub needs a SUBJECT")
    if arguments.data is not None and (arguments.raw or arguments.json):
        raise UsageError("--raw and --json say how to read standard input, so give no DATA with them")
    talk(arguments, lambda mesh: _publish(mesh, arguments))
    return 0


async def _publish(mesh: Mesh, arguments: argparse.Namespace) -> None:
    common, unreached = dict(arguments.header) | as_headers(options_of(arguments)), set[str]()
    async for subject, data, headers, reply in _events(arguments):
        if arguments.receipt:
            receipt = await mesh.publish(subject, data, headers=headers | common, reply=reply, receipt=True)
            print(json.dumps(asdict(receipt)), flush=True)
            unreached.update(receipt.unreached)
        else:
            await mesh.publish(subject, data, headers=headers | common, reply=reply)
    await mesh.flush()
    if unreached:
        raise OverlaydError(f"could not reach {printable(', '.join(sorted(unreached)))}")


async def _events(arguments: argparse.Namespace) -> AsyncIterator[_Outgoing]:
    if arguments.data is not None:
        yield _Outgoing(arguments.subject, os.fsencode(arguments.data), {})
    elif arguments.raw:
        yield _Outgoing(arguments.subject, await read_all(), {})
    else:
        number = 0
        async for line in read_lines():
            number += 1
            if not arguments.json:
                yield _Outgoing(arguments.subject, line, {})
            elif line.strip():
                try:
                    yield _from_json(line, arguments.subject)
                except (ValueError, RecursionError) as error:
                    raise OverlaydError(f"line {number} of standard input: {printable(str(error))}") from None


def _from_json(line: bytes, subject: str | None) -> _Outgoing:
    if b"\0" in line:
        raise ValueError("JSON lines must be UTF-8, and this looks like UTF-16")
    content = json.loads(line.decode("utf-8-sig"))
    if not isinstance(content, dict) or not content.keys() <= _JSON_KEYS:
        raise ValueError(f"expected an object with only the keys {', '.join(sorted(_JSON_KEYS))}")
    headers = content.pop("headers", {})
    if not isinstance(headers, dict) or not all(isinstance(v, str) for v in (*content.values(), *headers.values())):
        raise ValueError("every value, and every header's, must be a string")
    if ("data" in content) == ("data_base64" in content):
        raise ValueError("expected either data or data_base64")
    if not (subject := subject or content.get("subject")):
        raise ValueError("no subject, here or on the command line")
    data = content["data"].encode() if "data" in content else base64.b64decode(content["data_base64"], validate=True)
    return _Outgoing(subject, data, headers, content.get("reply"))
