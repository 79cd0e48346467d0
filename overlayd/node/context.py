"""What all parts of one node share: its identity, the time, its random numbers, and its outbox and notices."""

from collections.abc import Callable
from random import Random
from typing import Final, Literal

from overlayd.node.api import PRIORITIES, Config, Notice, Report
from overlayd.node.timers import Clock, Timer, Timers
from overlayd.wire.buffers import Datagrams
from overlayd.wire.datagrams import ID_BYTES

COUNTERS: Final = (
    "datagrams_sent",
    "datagrams_received",
    "bytes_sent",
    "bytes_received",
    "packets_resent",
    "links_opened",
    "links_retired",
    "links_failed",
    "control_messages",
    "control_bytes",
    "path_changes",
    "plans",
    "events_published",
    "events_delivered",
    "events_missed",
    "fragments_forwarded",
    "fragments_repaired",
    "fragments_rebuilt",
    "events_two_paths",
    "spare_copies",
    "jobs_handed_on",
    *[
        f"{counter}_{priority}"
        for counter in ("events_published", "events_delivered", "events_missed", "fragments_repaired")
        for priority in PRIORITIES
    ],
)
DROPS: Final = (
    "malformed",
    "replayed",
    "wrong_key",
    "unknown_session",
    "unknown_link",
    "not_a_relay",
    "duplicate",
    "queue_full",
    "inbox_full",
    "incomplete",
    "deadline",
    "retention",
    "no_worker",
    "link_down",
    "socket",
    "socket_buffer",
)
PROBLEM_LASTS_US: Final = 30_000_000
MAX_PROBLEMS: Final = 32


class Context(Clock):
    """The state that every part of a node is given. It also keeps the counters and the problems of `status`."""

    def __init__(self, config: Config, rng: Random, now_us: int) -> None:
        super().__init__(now_us)
        self.config = config
        self.rng = rng
        self.id = rng.randbytes(ID_BYTES)
        self.keys = config.keys
        self.started_us = now_us
        self.timers = Timers()
        self.outbox = Datagrams()
        self.notices: list[Notice] = []
        self.counters = dict.fromkeys(COUNTERS, 0)
        self.drops = dict.fromkeys(DROPS, 0)
        self._problems: dict[tuple[str, object], tuple[str, int]] = {}

    def timer(self, name: str, action: Callable[[], None]) -> Timer:
        return Timer(self.timers, name, action)

    def jittered_us(self, span_us: int) -> int:
        """A time between half of `span_us` and all of it from now, so that nodes do not act in step."""
        return self.now_us + span_us // 2 + self.rng.randrange(span_us // 2 + 1)

    def report(self, level: Literal["debug", "info", "warning"], kind: str, text: str) -> None:
        self.notices.append(Report(level, kind, text))

    def raise_problem(self, kind: str, about: object, text: str) -> None:
        """Note a problem. It is logged once, and stays in the status until it is settled or stops coming up."""
        self.problems()
        if (kind, about) not in self._problems:
            if sum(known == kind for known, _ in self._problems) >= MAX_PROBLEMS:
                return
            self.report("warning", kind, text)
        self._problems[kind, about] = text, self.now_us + PROBLEM_LASTS_US

    def clear_problem(self, kind: str, about: object) -> None:
        self._problems.pop((kind, about), None)

    def problems(self) -> list[str]:
        self._problems = {key: entry for key, entry in self._problems.items() if entry[1] > self.now_us}
        return [text for text, _ in self._problems.values()]
