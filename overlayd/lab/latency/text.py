"""From a file to its text, whatever its compression and encoding, without holding all of it in memory."""

import codecs
import contextlib
import gzip
import io
import os
import re
import stat
import tempfile
import unicodedata
import zlib
from collections.abc import Iterator
from typing import IO

from overlayd.lab.latency.table import LatencyError

STANDARD_INPUT = "-"
MAX_BYTES = 256 << 20
MAX_WHOLE_BYTES = 128 << 20  # of JSON and workbooks, which are read into memory at once
MAX_LINE_LETTERS = 1 << 20
_CHUNK_BYTES = 1 << 18
_MARKS = {  # UTF-32 first, since its little-endian mark starts with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u00ad\x1a]")
_UNDECODED_BYTE = re.compile("[\udc80-\udcff]")


def tidy(text: str) -> str:
    """One spelling for texts that look the same, whatever their spaces and Unicode form."""
    if not text.isascii() or "\x1a" in text:
        text = _INVISIBLE.sub("", unicodedata.normalize("NFC", text).replace("−", "-"))
    return " ".join(text.split())


def name_of(path: str) -> str:
    return "standard input" if path == STANDARD_INPUT else path


@contextlib.contextmanager
def opened(path: str) -> Iterator["Source"]:
    """Failures to read, also those inside the block, become `LatencyError`."""
    try:
        with contextlib.ExitStack() as stack:
            is_input = path == STANDARD_INPUT
            file: IO[bytes] = stack.enter_context(open(0 if is_input else path, "rb", closefd=not is_input))
            status = os.fstat(file.fileno())
            if is_input or not stat.S_ISREG(status.st_mode):  # a pipe can be read only once
                pipe, file = file, stack.enter_context(tempfile.SpooledTemporaryFile(16 * _CHUNK_BYTES))
                for chunk in _chunks(pipe, MAX_BYTES):
                    file.write(chunk)
            elif status.st_size > MAX_BYTES:
                raise _too_large(MAX_BYTES)
            source = Source(file)
            yield Source(stack.enter_context(gzip.open(file))) if source.start.startswith(b"\x1f\x8b") else source  # type: ignore[arg-type]
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise LatencyError(f"damaged gzip data ({error})") from error
    except OSError as error:
        raise LatencyError(error.strerror) from error


class Source:
    """Bytes that can be read any number of times, though by one reader at a time."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        file.seek(0)
        self.start = file.read(4096)
        file.seek(0)

    def chunks(self, limit: int = MAX_BYTES) -> Iterator[bytes]:
        self._file.seek(0)
        return _chunks(self._file, limit)


class Text:
    """The characters of a source, with every kind of line end as a newline."""

    def __init__(self, source: Source, encoding: str | None) -> None:
        """Reads through the source once, to check that it is text."""
        self._source = source
        stated = encoding or _marked_encoding(source.start)
        self._encoding, self._errors = (stated, "strict") if stated else ("utf-8", "surrogateescape")
        try:
            b"a".decode(self._encoding, "ignore")  # refuses codecs that are not for text
            self.is_guessed = not self._check()
        except LookupError as error:
            raise LatencyError(f"unknown encoding {stated!r}") from error
        except UnicodeError as error:
            raise LatencyError(f"not {stated} text: {getattr(error, 'reason', error)}") from error
        if self.is_guessed:  # digits and delimiters are the same in every code page, so at worst a name is misspelt
            self._encoding, self._errors = "cp1252", "replace"
        self.start = next(self._pieces(), "")

    def whole(self) -> str:
        return "".join(self._pieces(MAX_WHOLE_BYTES))

    def lines(self) -> Iterator[str]:
        unfinished = ""
        for piece in self._pieces():
            *lines, unfinished = (unfinished + piece).split("\n")
            yield from lines
            if len(unfinished) > MAX_LINE_LETTERS:
                raise LatencyError(f"has a line of more than {MAX_LINE_LETTERS:,} characters")
        if unfinished:
            yield unfinished

    def _pieces(self, limit: int = MAX_BYTES) -> Iterator[str]:
        decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(self._encoding)(self._errors), True)
        for number, chunk in enumerate(self._source.chunks(limit)):
            yield decoder.decode(chunk) if number else decoder.decode(chunk).lstrip("\ufeff")
        yield decoder.decode(b"", final=True)

    def _check(self) -> bool:
        """False if the text is in some code page instead of UTF-8."""
        row, first_bad_row, bad, foreign = 1, 0, 0, 0
        for piece in self._pieces():
            if (at := piece.find("\0")) >= 0:
                row += piece.count("\n", 0, at)
                raise LatencyError(f"row {row} holds a NUL byte, so this is neither text nor an xlsx workbook")
            if not piece.isascii():
                foreign += len(piece) - len(piece.encode("ascii", "ignore"))
                if first := _UNDECODED_BYTE.search(piece):
                    first_bad_row = first_bad_row or row + piece.count("\n", 0, first.start())
                    bad += len(_UNDECODED_BYTE.findall(piece))
            row += piece.count("\n")
        if 0 < bad < foreign / 2:
            raise LatencyError(f"row {first_bad_row} is not UTF-8 like the rest; mend it, or give --latency-encoding")
        return not bad


def _chunks(file: IO[bytes], limit: int) -> Iterator[bytes]:
    size = 0
    while chunk := file.read(_CHUNK_BYTES):
        if (size := size + len(chunk)) > limit:
            raise _too_large(limit)
        yield chunk


def _too_large(limit: int) -> LatencyError:
    return LatencyError(f"larger than the limit of {limit >> 20} MiB")


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0:200:2], start[1:200:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None
