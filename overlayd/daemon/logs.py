"""The log: quiet when all is well, and limited in rate when it is not."""

import json
import logging
import time
from collections.abc import Callable
from typing import Literal

from overlayd.text import printable

BURST_LINES = 10  # of one kind
SECONDS_PER_LINE = 10.0  # once the burst is spent

Level = Literal["debug", "info", "warning", "error"]

_LEVELS = {"debug": logging.DEBUG, "info": logging.INFO, "warning": logging.WARNING, "error": logging.ERROR}
_logger = logging.getLogger("overlayd.daemon")


def report(level: Level, kind: str, text: str, error: BaseException | None = None) -> None:
    """`kind` is one of a small fixed set. A flood of one kind does not silence the others."""
    _logger.log(_LEVELS[level], printable(text), exc_info=error, extra={"kind": kind})


def report_fault(error: BaseException | None, where: str = "") -> None:
    report("error", "fault", f"internal error; please report it{where and ': '}{where}", error)


class RateLimit(logging.Filter):
    """A token bucket for each kind and level. The next line that passes says how many were held back."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        super().__init__()
        self._clock = clock
        self._buckets: dict[tuple[str, int], tuple[float, float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno <= logging.DEBUG:
            return True
        key, now = (getattr(record, "kind", record.name), record.levelno), self._clock()
        lines, then, held = self._buckets.get(key, (BURST_LINES, now, 0))
        lines = min(BURST_LINES, lines + (now - then) / SECONDS_PER_LINE)
        if lines < 1:
            self._buckets[key] = (lines, now, held + 1)
            return False
        self._buckets[key] = (lines - 1, now, 0)
        if held:
            record.msg, record.args = f"{record.getMessage()} (and {held} more like it)", ()
        return True


_logger.addFilter(RateLimit())


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        when = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(record.created)) + f".{int(record.msecs):03d}Z"
        level, text = record.levelname.lower(), printable(record.getMessage())
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        if self._as_json:
            entry = {"time": when, "level": level, "kind": getattr(record, "kind", record.name), "message": text}
            return json.dumps(entry | {"traceback": trace} if trace else entry)
        return "\n  ".join([f"{when} {level:7} {text}", *map(printable, trace.splitlines())])


def log_to_stderr(level: Level, as_json: bool) -> None:
    """For a process of our own. An embedded node leaves handlers to its application."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    _logger.setLevel(_LEVELS[level])
