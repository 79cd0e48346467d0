"""Mesh keys as text."""

import binascii
import os
import re

from overlayd.wire.noise import KEY_BYTES

MAX_KEYS = 2


def new_key() -> str:
    return binascii.b2a_base64(os.urandom(KEY_BYTES), newline=False).decode()


def parse_keys(text: str) -> tuple[bytes, ...]:
    """An error never shows the text, which may be a key with one wrong letter."""
    words = re.sub(r"#.*", "", text).replace(",", " ").split()
    try:
        keys = tuple(binascii.a2b_base64(word.rstrip("=") + "=", strict_mode=True) for word in words)
    except ValueError:
        keys = ()
    if not keys or any(len(key) != KEY_BYTES for key in keys):
        raise ValueError(f"a key is {KEY_BYTES} bytes in base64, not the name of a file; `overlayd keygen` makes one")
    if len(keys) > MAX_KEYS:
        raise ValueError(f"at most {MAX_KEYS} keys can be valid at once, not {len(keys)}")
    if not all(map(any, keys)):
        raise ValueError("a key of zeros is no secret; `overlayd keygen` makes one")
    return keys
