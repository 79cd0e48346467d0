"""From a file to its text, whatever its compression and encoding."""

import codecs
import gzip
import io
import unicodedata
import zlib
from pathlib import Path

from overlayd.lab.latency.table import LatencyError

MAX_BYTES = 128 << 20
_MARKS = {  # UTF-32 first, since its little-endian mark starts with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u00ad\x1a"))


def tidy(text: str) -> str:
    if text.isascii() and text.isprintable() and " " not in text:
        return text
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("−", "-")
    return " ".join(text.translate(_INVISIBLE).split())


def load(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
        if content.startswith(b"\x1f\x8b") and len(content) <= MAX_BYTES:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_BYTES + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise LatencyError(f"damaged gzip data ({error})") from error
    except OSError as error:
        raise LatencyError(error.strerror) from error
    if len(content) > MAX_BYTES:
        raise LatencyError(f"larger than the limit of {MAX_BYTES >> 20} MiB")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise LatencyError("an old-style or password-protected workbook; save it as xlsx or CSV")
    return content


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or _marked_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError as error:
        raise LatencyError(f"unknown encoding {encoding!r}") from error
    except UnicodeError as error:
        if encoding:
            raise LatencyError(f"not {encoding} text: {error}") from error
        mostly = content.decode("utf-8", "replace")
        if mostly.count("\ufffd") < sum(not letter.isascii() for letter in mostly) / 2:
            row = mostly.count("\n", 0, mostly.index("\ufffd")) + 1
            raise LatencyError(f"row {row} is not UTF-8 like the rest; mend it, or give --latency-encoding") from error
        # Digits and delimiters are the same in every code page, so at worst a name is misspelt.
        text = content.decode("cp1252", "replace")
        notes.append("not UTF-8, so read as Windows-1252 (--latency-encoding)")
    if "\0" in text:
        row = text.count("\n", 0, text.index("\0")) + 1
        raise LatencyError(f"row {row} holds a NUL byte, so this is neither text nor an xlsx workbook")
    return text.lstrip("\ufeff")


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[0:200:2], content[1:200:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None
