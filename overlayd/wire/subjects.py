"""Subjects, and the patterns that match them.

A subject is tokens joined by dots. In a pattern the token `*` stands for any one token, and a final `>` for one or
more.
"""

import re

MAX_SUBJECT_BYTES = 4096

_TOKENS = re.compile(rb"[^.\s]+(?:\.[^.\s]+)*")
_PLAIN_TOKENS = re.compile(rb"[!-)+-\-/-=?-~]++(?:\.[!-)+-\-/-=?-~]++)*+")  # printable, but for . * >


def is_plain_ascii_subject(text: bytes) -> bool:
    """A quick test that nearly every subject passes. One that fails may still be a subject."""
    return len(text) <= MAX_SUBJECT_BYTES and _PLAIN_TOKENS.fullmatch(text) is not None


def is_pattern(text: bytes) -> bool:
    return len(text) <= MAX_SUBJECT_BYTES and _TOKENS.fullmatch(text) is not None and b">" not in text.split(b".")[:-1]


def is_subject(text: bytes) -> bool:
    """Whether `text` is a pattern without wildcards."""
    return is_pattern(text) and {b"*", b">"}.isdisjoint(text.split(b"."))
