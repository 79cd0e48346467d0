"""The two ways in which a simulated network limits a rate: by queueing the excess, and by dropping it."""

from dataclasses import dataclass


@dataclass
class Shaper:
    """A line of `bps` behind a drop-tail queue that holds `queue_us` of sending time. Both may change at any time."""

    bps: float
    queue_us: int = 250_000
    busy_until_us: float = 0
    dropped: int = 0

    def admit(self, size: int, now_us: float) -> float | None:
        """When a packet that comes now has left the line, or None if it is dropped."""
        if self.busy_until_us > now_us + self.queue_us:
            self.dropped += 1
            return None
        self.busy_until_us = max(self.busy_until_us, now_us) + 8e6 * size / self.bps
        return self.busy_until_us


@dataclass
class Policer:
    """A token bucket that fills at `bps`. It delays nothing, and drops the packets that find it empty."""

    bps: float
    burst_bytes: int = 64 << 10
    dropped: int = 0
    _spent_bytes: float = 0
    _updated_us: float = 0

    def admit(self, size: int, now_us: float) -> float | None:
        """`now_us` if the packet passes, or None if it is dropped."""
        self._spent_bytes = max(0, self._spent_bytes - (now_us - self._updated_us) * self.bps / 8e6)
        self._updated_us = now_us
        if self._spent_bytes + size > self.burst_bytes:
            self.dropped += 1
            return None
        self._spent_bytes += size
        return now_us


Bottleneck = Shaper | Policer
