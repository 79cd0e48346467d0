"""Reads the small text files that hold settings and secrets, however an editor saved them."""

import codecs
from pathlib import Path

from overlayd.errors import OverlaydError
from overlayd.text import quoted

MAX_FILE_BYTES = 1 << 20


class SettingsError(OverlaydError):
    """A flag, variable or file is wrong."""


def read_text(path: Path, setting: str) -> str:
    """Takes UTF-8 and UTF-16, with any kind of line ends."""
    where = f"{setting} {quoted(str(path), 200)}"
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise SettingsError(f"{where}: {getattr(error, 'strerror', error)}") from None
    if len(data) > MAX_FILE_BYTES:
        raise SettingsError(f"{where}: the file is larger than 1 MiB")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    else:
        encoding = {0: "utf-16-be", 1: "utf-16-le"}.get(data.find(b"\0"), "utf-8")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise SettingsError(f"{where}: line {line} is not {encoding.upper()}; save the file as UTF-8") from None
    return text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
