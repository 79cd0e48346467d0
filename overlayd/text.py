"""Other people's text in our messages. It must not act on a terminal, or forge a line of a log."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from overlayd.lazy import LazyModule

if TYPE_CHECKING:
    import difflib
else:
    difflib = LazyModule("difflib")


def printable(text: str) -> str:
    r"""Writes control characters, and bytes that were not UTF-8, as escapes such as \n and \x1b."""
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else _escape(letter) for letter in text)


def _escape(letter: str) -> str:
    if "\udc80" <= letter <= "\udcff":  # a byte, as `surrogateescape` keeps it
        return f"\\x{ord(letter) & 0xFF:02x}"
    return ascii(letter)[1:-1]


def quoted(text: str | bytes, most_letters: int = 80) -> str:
    """Shows a user's value inside an error message."""
    if isinstance(text, bytes):
        text = text.decode(errors="surrogateescape")
    return f'"{printable(text[:most_letters])}{"..." * (len(text) > most_letters)}"'


def suggest(word: str, known: Iterable[str], show: Callable[[str], str] = str) -> str:
    """The end of a message about a word that is not known."""
    by_folded = {each.casefold(): each for each in known}
    close = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    return f"; did you mean {show(by_folded[close[0]])}?" if close else ""
