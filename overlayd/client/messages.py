"""Checks what is about to be written to a node, and interprets what the node sends back."""

import json
import re
from collections.abc import Mapping
from typing import Any

from overlayd.client.errors import ConnectError, RefusedError
from overlayd.client.payloads import utf8
from overlayd.client.values import PRIORITIES, Event, Gap, Priority, is_option
from overlayd.text import quoted
from overlayd.wire.subjects import is_pattern, is_subject

# The node's limit is 4096 bytes for a whole line, which also holds a verb and two numbers.
MAX_NAMES_BYTES = 4064

_is_header_name = re.compile(r"[!#$%&'*+\-.^_`|~0-9A-Za-z]+").fullmatch


def check_subjects(subject: str, reply: str) -> None:
    for text in (subject, reply) if reply else (subject,):
        if not is_subject(_name_bytes(text, "a subject")):
            raise RefusedError(f"{quoted(text)} is not a subject: it needs tokens between dots, no space, no wildcard")
    if len(utf8(subject + reply)) > MAX_NAMES_BYTES:
        raise RefusedError(f"a subject and its reply subject can have at most {MAX_NAMES_BYTES} bytes")


def check_pattern(pattern: str, queue: str) -> None:
    encoded = _name_bytes(pattern, "a pattern")
    if not is_pattern(encoded) or len(encoded + _name_bytes(queue, "a queue group's name")) > MAX_NAMES_BYTES:
        raise RefusedError(f"{quoted(pattern)} is not a subject or pattern such as prices.*")


def _name_bytes(name: object, what: str) -> bytes:
    if not isinstance(name, str):
        raise RefusedError(f"{what} must be a string, not {type(name).__name__}")
    return utf8(name)


def checked_headers(headers: Mapping[str, str]) -> dict[str, str]:
    """A copy that the library may add to."""
    if not isinstance(headers, Mapping):
        raise RefusedError(f"headers must be a dict of strings, not {type(headers).__name__}")
    for name, value in headers.items():
        if not isinstance(name, str):
            raise RefusedError(f"a header's name must be a string, not the {type(name).__name__} {name!r:.80}")
        if not isinstance(value, str):
            raise RefusedError(f"the header {quoted(name)} must be a string, not {type(value).__name__}")
    return dict(headers)


def header_block_size(headers: Mapping[str, str]) -> int:
    """The bytes of the headers that travel with the event, which count towards its size."""
    size = 0
    for name, value in headers.items():
        if not _is_header_name(name) or "\r" in value or "\n" in value:
            raise RefusedError(f"{quoted(f'{name}: {value}')} is not a header")
        line = utf8(f"{name}: {value.strip()}\r\n")
        size += 0 if is_option(name) else len(line)
    return size and size + len(b"NATS/1.0\r\n\r\n")


def priority_of(headers: Mapping[str, str]) -> Priority:
    """A value that is no priority counts as normal here, and is left for the node to refuse."""
    for name, value in headers.items():
        if name.lower() == "overlay-priority":
            return next((each for each in PRIORITIES if each == value.strip().lower()), "normal")
    return "normal"


def read_item(subject: str, data: bytes, reply: str, headers: dict[str, str]) -> tuple[Event | Gap, Priority]:
    """Takes the node's own headers out of `headers`."""
    source, priority = headers.pop("Overlay-Source", ""), headers.pop("Overlay-Priority", "normal")
    item: Event | Gap = Event(subject, data, source, reply or None, headers)
    if "Overlay-Gap" in headers:
        missed, is_slow = headers["Overlay-Missed"], headers["Overlay-Gap"] == "slow"
        item = Gap("slow" if is_slow else "lost", int(missed.rstrip("+")), missed.isdigit(), source or None)
    return item, "urgent" if priority == "urgent" else "bulk" if priority == "bulk" else "normal"


def read_answer(event: Event) -> Any:
    """The content of an answer from the node itself."""
    if is_no_responders(event):
        raise ConnectError("the server is not an overlayd node; give the address of a node's own client port")
    content = json.loads(event.data)
    if isinstance(content, dict) and "error" in content:
        raise RefusedError(content["error"])
    return content


def is_no_responders(event: Event) -> bool:
    return not event.source and event.headers.get("Status") == "503"
