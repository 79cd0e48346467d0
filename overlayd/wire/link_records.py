"""What a node has measured of each of its links, as it travels: one byte for the size of a record, then the records.

A later release may make records longer, and this one reads the part that it knows.
"""

from collections.abc import Iterable
from struct import Struct
from typing import Final, NamedTuple

from overlayd.wire.datagrams import NodeId

MAX_RECORDS: Final = 1024
MAX_FIELD: Final = 0xFFFF  # of those that have two bytes
_RECORD: Final = Struct("!8sHHIIHH?")


class LinkRecord(NamedTuple):
    """One direction of a link, from its sender."""

    peer: NodeId
    number: int
    peer_number: int
    delay_us: int
    rate_kbps: int = 0  # 0 unless the link carries less than the sender's uplink
    loss_permille: int = 0
    wait_ms: int = 0  # the longest backlog since the queue was last empty; 0 unless data piles up for that rate
    is_quiet: bool = False  # whether answers are overdue

    @property
    def is_well(self) -> bool:
        return not (self.rate_kbps or self.loss_permille or self.wait_ms or self.is_quiet)


def is_records(data: bytes) -> bool:
    if not data:
        return True
    count, rest = divmod(len(data) - 1, data[0] or 1)
    return data[0] >= _RECORD.size and not rest and count <= MAX_RECORDS


def encode(records: Iterable[LinkRecord]) -> bytes:
    return bytes([_RECORD.size]) + b"".join([_RECORD.pack(*record) for record in records])


def decode(data: bytes) -> list[LinkRecord]:
    """Of data that `is_records` has passed."""
    return [LinkRecord._make(_RECORD.unpack_from(data, at)) for at in range(1, len(data), data[0] if data else 1)]
