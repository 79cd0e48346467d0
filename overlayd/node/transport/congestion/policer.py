# cython: annotation_typing=False, infer_types=True, binding=False, auto_pickle=False
"""Finds the rate of a token bucket that all of a node's links pass.

The bucket is empty whenever it drops a packet. So what got through between two losses is what it earned meanwhile,
whatever its size. Linux's BBR measures policers in the same way.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Final, NamedTuple

EPOCH_US: Final = 8_000
EPOCHS: Final = 128
POLICED_LOSS: Final = 0.2  # as in Linux's BBR
# Guesses.
MIN_EPOCHS: Final = 3
MIN_SENT_BYTES: Final = 40_000
AGREEING_SHARE: Final = 0.6  # of the busy links
STEADY_SHARE: Final = 0.7  # of the epochs


class Ledger:
    """What one link has sent in each epoch of the last second, and how much of that is known to have arrived."""

    def __init__(self) -> None:
        self._epochs = [-1 for _ in range(EPOCHS)]
        self._sent = [0 for _ in range(EPOCHS)]
        self._arrived = [0 for _ in range(EPOCHS)]

    def add(self, sent_us: int, sent_bytes: int, arrived_bytes: int) -> None:
        epoch = sent_us // EPOCH_US
        place = epoch % EPOCHS
        if epoch > self._epochs[place]:
            self._epochs[place], self._sent[place], self._arrived[place] = epoch, 0, 0
        if epoch == self._epochs[place]:
            self._sent[place] += sent_bytes
            self._arrived[place] += arrived_bytes

    def between(self, first: int, end: int) -> tuple[int, int]:
        """The bytes sent and arrived in these epochs."""
        sent_bytes = arrived_bytes = 0
        for epoch in range(first, end):
            if self._epochs[epoch % EPOCHS] == epoch:
                sent_bytes += self._sent[epoch % EPOCHS]
                arrived_bytes += self._arrived[epoch % EPOCHS]
        return sent_bytes, arrived_bytes


class Policing(NamedTuple):
    """A stretch of heavy loss on most busy links."""

    bps: float
    loss: float
    ended_us: int
    was_steady: bool  # if not, the bucket may have run over in the pauses, and its rate be higher


def find_policing(ledgers: Sequence[Ledger], since_us: int, until_us: int) -> Policing | None:
    """Among the packets that were sent in this time, whose fate must be known."""
    lossy, busy = [], []
    for epoch in range(max(since_us // EPOCH_US, until_us // EPOCH_US - EPOCHS), until_us // EPOCH_US):
        sent_bytes, arrived_bytes = _sum(ledgers, epoch, epoch + 1)
        if sent_bytes:
            busy.append(epoch)
        if arrived_bytes < sent_bytes:
            lossy.append(epoch)
    first, end = (lossy[0] + 1, lossy[-1]) if lossy else (0, 0)
    sent_bytes, arrived_bytes = _sum(ledgers, first, end)
    if end - first < MIN_EPOCHS or sent_bytes < MIN_SENT_BYTES or arrived_bytes > (1 - POLICED_LOSS) * sent_bytes:
        return None
    loss, counts = 1 - arrived_bytes / sent_bytes, [each.between(first, end) for each in ledgers]
    losses = [1 - arrived / sent for sent, arrived in counts if 4 * len(ledgers) * sent > sent_bytes]
    if sum([4 * each >= loss for each in losses]) < max(2, AGREEING_SHARE * len(losses)):
        return None
    was_steady = sum([first <= each < end for each in busy]) >= STEADY_SHARE * (end - first)
    return Policing(8e6 * arrived_bytes / ((end - first) * EPOCH_US), loss, end * EPOCH_US, was_steady)


def _sum(ledgers: Sequence[Ledger], first: int, end: int) -> tuple[int, int]:
    sent_bytes = arrived_bytes = 0
    for ledger in ledgers:
        sent, arrived = ledger.between(first, end)
        sent_bytes, arrived_bytes = sent_bytes + sent, arrived_bytes + arrived
    return sent_bytes, arrived_bytes
