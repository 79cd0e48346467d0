"""Interrupt moderation, for a host that is short of CPU.

Waking up costs far more than a datagram does. While the process has to queue for a core anyway, it reads its socket at
intervals, several datagrams at a time, instead of waking for each. With a core to spare it never waits.
"""

from typing import Final

# All of these were set by measurement, with 64 daemons on two cores.
CONTENDED_US: Final = 2_500  # this long in the run queue
CONTENDED_WAKE_UPS: Final = 3
KEEPALIVES_BYTES: Final = 100  # two of them: on an idle mesh, polling would wake the process more often and not less
TIMER_SLACK_US: Final = 1_500  # a timer is this late by itself
FIRST_PAUSE_US: Final = 4_000
MIN_PAUSE_US: Final = 2_000
MAX_PAUSE_US: Final = 60_000
# The scheduler serves most wake-ups at once and a few very late, while busier processes starve. So the pause follows a
# high multiple of the lateness, and falls slowly.
PAUSE_PER_LATENESS: Final = 100
SMOOTHING: Final = 32
MAX_RISE_US: Final = 8_000
# Fewer datagrams than this in such a time are keepalives, and the next event should not wait.
BUSY_DATAGRAMS: Final = 8
BUSY_US: Final = 150_000
# A long stream outlasts a lull that is as long, up to this: its relay may only be waiting for a core.
MAX_LULL_US: Final = 1_000_000


class Contention:
    def __init__(self) -> None:
        self.pause_us = 0  # between two reads; 0 while the socket is watched
        self._late_wake_ups = 0
        self._polled_us = 0
        self._datagrams = 0  # in that time
        self._busy_us = 0  # before that

    def note_wait(self, waited_us: int, read_bytes: int) -> None:
        """A datagram woke the process, after so long."""
        if waited_us <= CONTENDED_US:
            self._late_wake_ups = 0
        elif read_bytes > KEEPALIVES_BYTES:
            self._late_wake_ups += 1
        if self._late_wake_ups >= CONTENDED_WAKE_UPS:
            self.pause_us = FIRST_PAUSE_US
            self._late_wake_ups = self._polled_us = self._datagrams = self._busy_us = 0

    def note_poll(self, datagrams: int, late_us: int) -> None:
        self._polled_us += self.pause_us
        self._datagrams += datagrams
        if self._datagrams >= BUSY_DATAGRAMS * max(1, self._polled_us / BUSY_US):
            self._busy_us += self._polled_us
            self._polled_us = self._datagrams = 0
        wanted_us = PAUSE_PER_LATENESS * max(0, late_us - TIMER_SLACK_US)
        # It rises by steps, so that a short burst is over before the pause is long.
        change_us = min(MAX_RISE_US, self.pause_us // 2, (wanted_us - self.pause_us) // SMOOTHING)
        self.pause_us = min(MAX_PAUSE_US, self.pause_us + change_us)
        if self.pause_us < MIN_PAUSE_US or self._polled_us > max(BUSY_US, min(MAX_LULL_US, self._busy_us)):
            self.pause_us = 0
