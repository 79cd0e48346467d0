"""What holds up a simulated datagram: lines that queue or drop the excess, flawed paths, and slow processors."""

from dataclasses import dataclass
from random import Random

QUOTA_PERIOD_US = 100_000  # Linux's default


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


@dataclass
class Flaws:
    """Of the path from one site to another."""

    loss: float = 0.0
    late_share: float = 0.0  # so many packets come `late_us` late, and are overtaken by those behind them
    late_us: int = 10_000
    max_packet_bytes: int = 1500  # with the IP header; larger ones vanish

    def extra_us(self, size: int, rng: Random) -> int | None:
        """What is added to a packet's delay, or None if it is lost."""
        if size > self.max_packet_bytes or (self.loss and rng.random() < self.loss):
            return None
        return self.late_us if self.late_share and rng.random() < self.late_share else 0


@dataclass
class Processor:
    """Takes `datagram_us` to read or send a datagram. Once it has used its quota, it rests until the period ends."""

    datagram_us: float
    quota_us: int = QUOTA_PERIOD_US
    free_us: float = 0
    _period: int = 0
    _used_us: float = 0

    def spend(self, now_us: float) -> float:
        """When one more datagram has been dealt with."""
        self.free_us = max(self.free_us, now_us) + self.datagram_us
        if (period := int(self.free_us // QUOTA_PERIOD_US)) != self._period:
            self._period, self._used_us = period, 0
        self._used_us += self.datagram_us
        if self._used_us >= self.quota_us:
            self.free_us = (period + 1) * QUOTA_PERIOD_US
        return self.free_us
