# cython: language_level=3
"""Reads what a client sends in the NATS core protocol. It does no I/O, and takes its input split anywhere."""

import re
from typing import NamedTuple

import cython

from overlayd.node.api import Event

MAX_LINE_BYTES = 4096
# Overlay-* headers are no part of the event, so they do not count towards its size.
MAX_OPTION_BYTES = 256 << 10

UNKNOWN_OPERATION = "Unknown Protocol Operation"
PARSER_ERROR = "Parser Error"
LINE_TOO_LONG = "Maximum Control Line Exceeded"
PAYLOAD_TOO_LARGE = "Maximum Payload Violation"

# The least and most words that follow each verb.
_WORD_COUNTS = {b"PUB": (2, 3), b"HPUB": (3, 4), b"SUB": (2, 3), b"UNSUB": (1, 2), b"PING": (0, 0), b"PONG": (0, 0)}
_IGNORED_VERBS = (b"+OK", b"INFO")
_is_count = re.compile(rb"[0-9]{1,18}").fullmatch
_usual_publish = re.compile(rb"PUB (\S++) ++(?:(\S++) ++)?([0-9]{1,9})\r\n").match
_new_tuple = tuple.__new__


class Command(NamedTuple):
    """Anything but a publish. CONNECT's one word is its JSON."""

    verb: bytes
    words: list[bytes]


class Violation(NamedTuple):
    """The client broke the protocol, and nothing after this can be understood."""

    text: str


class Parser:
    """Turns the bytes of one connection into events and commands."""

    def __init__(self, max_payload_bytes: int) -> None:
        self._max_payload_bytes = max_payload_bytes
        self._data = b""
        self._position = 0
        # Input waits here until a whole payload has come, so that a large one is copied once.
        self._arrived = bytearray()
        self._lacking_bytes = 0
        self._broken = False

    def feed(self, data: bytes) -> None:
        if self._broken:
            return
        if self._arrived or len(data) < self._lacking_bytes:
            self._arrived += data
            if len(self._arrived) < self._lacking_bytes:
                return
            data = bytes(self._arrived)
            self._arrived = bytearray()
        self._data = self._data[self._position :] + data
        self._position = self._lacking_bytes = 0

    def take(self, most: int) -> list[Event | Command | Violation]:
        """Returns the next whole operations; fewer than `most` only when the input has run out."""
        taken: list[Event | Command | Violation] = []
        if self._lacking_bytes:
            return taken
        data: bytes = self._data
        position: cython.Py_ssize_t = self._position
        max_payload_bytes: cython.Py_ssize_t = self._max_payload_bytes
        line: bytes = b""
        subject = reply = b""
        header_bytes: cython.Py_ssize_t = 0
        total_bytes: cython.Py_ssize_t = 0
        start: cython.Py_ssize_t
        end: cython.Py_ssize_t
        while len(taken) < most:
            # A stream tends to repeat one PUB line, which then needs no second reading.
            if line and data.startswith(line, position):
                start = position + len(line)
            elif (usual := _usual_publish(data, position, position + MAX_LINE_BYTES + 2)) is not None:
                subject, reply, size = usual.groups(b"")
                line, header_bytes, total_bytes = usual[0], 0, int(size)
                start = position + len(line)
            else:
                start = data.find(b"\n", position, position + MAX_LINE_BYTES + 2) + 1
                if not start:
                    if len(data) - position >= MAX_LINE_BYTES + 2:
                        return self._break(taken, LINE_TOO_LONG)
                    break
                line = data[position:start]
                meaning = self._read_line(line)
                if isinstance(meaning, Violation):
                    return self._break(taken, meaning.text)
                if isinstance(meaning, Command):
                    if meaning.verb not in _IGNORED_VERBS:
                        taken.append(meaning)
                    line, position = b"", start
                    continue
                subject, reply, header_bytes, total_bytes = meaning
            if total_bytes - min(header_bytes, MAX_OPTION_BYTES) > max_payload_bytes:
                return self._break(taken, PAYLOAD_TOO_LARGE)
            end = start + total_bytes
            if end + 2 > len(data):
                self._lacking_bytes = end + 2 - len(data)
                break
            if data[end] != 13 or data[end + 1] != 10:
                return self._break(taken, UNKNOWN_OPERATION)
            body = start + header_bytes
            taken.append(_new_tuple(Event, (subject, data[body:end], reply, data[start:body])))
            position = end + 2
        if position == len(data):
            self._data, position = b"", 0
        self._position = position
        return taken

    def _read_line(self, line: bytes) -> tuple[bytes, bytes, int, int] | Command | Violation:
        """A publish comes back as its subject, reply subject, header size and total size."""
        words = line.split()
        verb = words.pop(0).upper() if words else b""
        if verb == b"CONNECT" or verb in _IGNORED_VERBS:
            return Command(verb, [line.strip()[len(verb) :]])
        if verb not in _WORD_COUNTS:
            return Violation(UNKNOWN_OPERATION)
        least, most = _WORD_COUNTS[verb]
        if not least <= len(words) <= most or (verb == b"UNSUB" and len(words) == 2 and not _is_count(words[1])):
            return Violation(PARSER_ERROR)
        if verb != b"PUB" and verb != b"HPUB":
            return Command(verb, words)
        header_size = words[-2] if verb == b"HPUB" else b"0"
        if not _is_count(words[-1]) or not _is_count(header_size) or int(header_size) > int(words[-1]):
            return Violation(PARSER_ERROR)
        return words[0], words[1] if len(words) == most else b"", int(header_size), int(words[-1])

    def _break(self, taken: list[Event | Command | Violation], text: str) -> list[Event | Command | Violation]:
        self._broken, self._data, self._position = True, b"", 0
        taken.append(Violation(text))
        return taken
