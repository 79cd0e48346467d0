# cython: annotation_typing=False, infer_types=True, binding=False, auto_pickle=False
"""Reads what a client sends in the NATS core protocol. It does no I/O, and takes its input split anywhere."""

import re
from collections import deque
from typing import NamedTuple

from overlayd.wire.batches import Event, new_event

MAX_LINE_BYTES = 4096
# Overlay-* headers are no part of the event, so they do not count towards its size.
MAX_OPTION_BYTES = 256 << 10
SMALL_READ_BYTES = 4096  # smaller reads are joined as they come, so that a trickle takes no more memory than its bytes

UNKNOWN_OPERATION = "Unknown Protocol Operation"
PARSER_ERROR = "Parser Error"
LINE_TOO_LONG = "Maximum Control Line Exceeded"
PAYLOAD_TOO_LARGE = "Maximum Payload Violation"

# The least and most words that follow each verb.
_WORD_COUNTS = {b"PUB": (2, 3), b"HPUB": (3, 4), b"SUB": (2, 3), b"UNSUB": (1, 2), b"PING": (0, 0), b"PONG": (0, 0)}
_IGNORED_VERBS = (b"+OK", b"INFO")
_is_count = re.compile(rb"[0-9]{1,18}").fullmatch
_usual_publish = re.compile(rb"PUB (\S++) ++(?:(\S++) ++)?([0-9]{1,9})\r\n").match


class Command(NamedTuple):
    """Anything but a publish. CONNECT's one word is its JSON."""

    verb: bytes
    words: list[bytes]


class Violation(NamedTuple):
    """The client broke the protocol, and nothing after this can be understood."""

    text: str


Operation = Event | Command | Violation


class Parser:
    """Turns the bytes of one connection into events and commands. A payload is copied once, however it arrives."""

    def __init__(self, max_payload_bytes: int) -> None:
        self._max_payload_bytes = max_payload_bytes
        self._data = b""  # the read that is being parsed
        self._position = 0
        self._later: deque[bytes] = deque()  # the reads after it
        self._later_bytes = 0
        self._broken = False
        # The latest publish. A stream tends to repeat its subject, or its whole line.
        self._line = self._subject = self._reply = b""
        self._header_bytes = self._total_bytes = 0
        self._awaits_payload = False

    def feed(self, data: bytes) -> None:
        if self._broken:
            return
        if self._later and len(self._later[-1]) + len(data) < SMALL_READ_BYTES:
            self._later[-1] += data
        else:
            self._later.append(data)
        self._later_bytes += len(data)

    def take(self, most: int) -> list[Operation]:
        """Returns the next whole operations; fewer than `most` only when the input has run out."""
        taken: list[Operation] = []
        while len(taken) < most and not self._broken:
            if self._awaits_payload:
                if not self._take_payload(taken):
                    break
            elif not self._take_usual_line() and not self._take_any_line(taken):
                break
        if self._position == len(self._data):
            self._data, self._position = b"", 0
        return taken

    def _take_usual_line(self) -> bool:
        """A shortcut through well-formed publishes. It leaves every doubt to `_take_any_line`."""
        data, position = self._data, self._position
        if self._line and data.startswith(self._line, position):
            return self._begin_payload(position + len(self._line))
        if data.startswith(b"PUB ", position):
            # The commonest line: a subject of printable bytes, one space, and a size.
            blank, limit = position + 4, min(len(data), position + MAX_LINE_BYTES - 10)
            while blank < limit and data[blank] > 32:
                blank += 1
            end, size = blank + 1, 0
            while end < len(data) and end - blank <= 9 and 48 <= data[end] <= 57:
                size = 10 * size + data[end] - 48
                end += 1
            if position + 4 < blank < end - 1 and data[blank] == 32 and data.startswith(b"\r\n", end):
                if blank - position - 4 == len(self._subject) and data.startswith(self._subject, position + 4):
                    self._line = data[position : end + 2] if size == self._total_bytes else b""
                else:
                    self._subject, self._line = data[position + 4 : blank], b""
                self._reply, self._header_bytes, self._total_bytes = b"", 0, size
                return self._begin_payload(end + 2)
        usual = _usual_publish(data, position, position + MAX_LINE_BYTES + 2)
        if usual is None:
            return False
        self._subject, self._reply, digits = usual.groups(b"")
        self._line = usual[0]
        self._header_bytes, self._total_bytes = 0, int(digits)
        return self._begin_payload(position + len(self._line))

    def _take_any_line(self, taken: list[Operation]) -> bool:
        """False means that more input is needed."""
        data, position = self._data, self._position
        end = data.find(b"\n", position, position + MAX_LINE_BYTES + 2) + 1
        if not end:
            if len(data) - position >= MAX_LINE_BYTES + 2:
                return self._break(taken, LINE_TOO_LONG)
            if not self._later:
                return False
            self._data, self._position = data[position:] + self._next_read(), 0
            return True
        line = data[position:end]
        meaning = self._read_line(line)
        if isinstance(meaning, Violation):
            return self._break(taken, meaning.text)
        if isinstance(meaning, Command):
            if meaning.verb not in _IGNORED_VERBS:
                taken.append(meaning)
            self._position = end
            return True
        self._subject, self._reply, self._header_bytes, self._total_bytes = meaning
        self._line = line
        return self._begin_payload(end)

    def _begin_payload(self, position: int) -> bool:
        self._position, self._awaits_payload = position, True
        return True

    def _take_payload(self, taken: list[Operation]) -> bool:
        """False means that more input is needed."""
        if self._total_bytes - min(self._header_bytes, MAX_OPTION_BYTES) > self._max_payload_bytes:
            return self._break(taken, PAYLOAD_TOO_LARGE)
        if len(self._data) - self._position + self._later_bytes < self._total_bytes + 2:
            return False
        headers = self._take_bytes(self._header_bytes) if self._header_bytes else b""
        payload = self._take_bytes(self._total_bytes - self._header_bytes)
        if self._data.startswith(b"\r\n", self._position):
            self._position += 2
        elif self._take_bytes(2) != b"\r\n":
            return self._break(taken, UNKNOWN_OPERATION)
        taken.append(new_event(self._subject, payload, self._reply, headers))
        self._awaits_payload = False
        return True

    def _take_bytes(self, count: int) -> bytes:
        """So many must have arrived."""
        start = self._position
        if start + count <= len(self._data):
            self._position = start + count
            return self._data[start : start + count]
        pieces = [memoryview(self._data)[start:]]
        count -= len(pieces[0])
        while count:
            self._data = self._next_read()
            self._position = min(count, len(self._data))
            pieces.append(memoryview(self._data)[: self._position])
            count -= self._position
        return b"".join(pieces)

    def _next_read(self) -> bytes:
        data = self._later.popleft()
        self._later_bytes -= len(data)
        return data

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

    def _break(self, taken: list[Operation], text: str) -> bool:
        self._broken, self._data, self._position = True, b"", 0
        self._later.clear()
        taken.append(Violation(text))
        return False
