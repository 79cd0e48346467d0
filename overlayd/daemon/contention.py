"""Interrupt moderation, for a host that is short of CPU.

Waking up costs far more than a datagram does. While the process has to queue for a core anyway, it reads its socket at
intervals, several datagrams at a time, instead of waking for each. With a core to spare it never waits.
"""

from typing import Final

CONTENDED_US: Final = 2_500  # this long in the run queue; timers are a millisecond or two late by themselves
CONTENDED_WAKE_UPS: Final = 3
FIRST_PAUSE_US: Final = 4_000
MIN_PAUSE_US: Final = 2_000
# The pause reaches this quickly, for a burst. It goes on slowly from there, for a stream that would otherwise back up.
BURST_PAUSE_US: Final = 12_000
STEP_US: Final = 1_500
MAX_PAUSE_US: Final = 60_000
EMPTY_POLLS: Final = 2


class Contention:
    def __init__(self) -> None:
        self.pause_us = 0  # between two reads; 0 while the socket is watched
        self._late_wake_ups = 0
        self._empty_polls = 0

    def note_wait(self, waited_us: int) -> None:
        """A datagram woke the process, after so long."""
        self._late_wake_ups = self._late_wake_ups + 1 if waited_us > CONTENDED_US else 0
        if self._late_wake_ups >= CONTENDED_WAKE_UPS:
            self.pause_us, self._late_wake_ups, self._empty_polls = FIRST_PAUSE_US, 0, 0

    def note_poll(self, datagrams: int, late_us: int) -> None:
        self._empty_polls = 0 if datagrams else self._empty_polls + 1
        if late_us > CONTENDED_US:
            self.pause_us = min(MAX_PAUSE_US, max(min(BURST_PAUSE_US, self.pause_us * 3 // 2), self.pause_us + STEP_US))
        else:
            self.pause_us -= min(STEP_US, self.pause_us // 8)
        if self.pause_us < MIN_PAUSE_US or self._empty_polls >= EMPTY_POLLS:
            self.pause_us = 0
