"""The transport's choices, which a node can change without telling its neighbours. The protocol's are in `wire`."""

from typing import Final

from overlayd.wire.datagrams import MAX_DATAGRAM_BYTES

# The levels of a send queue, in the order in which they are served. Each priority of data has three: repairs, first
# copies, and the second copies of events that take two paths.
CONTROL_LEVEL: Final = 0  # routing, routed messages, and advertisements while there are few
URGENT_LEVEL: Final = 2
NORMAL_LEVEL: Final = 5
BACKLOG_LEVEL: Final = 7  # advertisements while there are many
BULK_LEVEL: Final = 9
LEVELS: Final = 11
RANKS: Final = 4  # control, urgent, normal and the rest
LEVELS_PER_RANK: Final = 3

# A waiting level gets one byte for this many that the levels above it send, so that it never starves.
DATA_SHARE_RATIO: Final = 31
BACKLOG_SHARE_RATIO: Final = 3
BACKLOG_BYTES: Final = 2 * MAX_DATAGRAM_BYTES

MAX_CONTROL_BYTES: Final = 64 << 20  # beyond this the link is closed, since no control message may be dropped
MAX_ROUTED_MESSAGE_BYTES: Final = 2 << 20
# Each level of data holds a second of the uplink, within these bounds, and two events of the largest size besides.
MIN_LEVEL_BYTES: Final = 2 << 20
MAX_LEVEL_BYTES: Final = 32 << 20
# A batch that has waited this long at one link is dropped. By default a reliable one's source has given up by then.
MAX_WAIT_US: Final = 30_000_000
MAX_BEST_EFFORT_WAIT_US: Final = 2_000_000
IDLE_LANE_BYTES: Final = 2048  # the memory that an empty lane keeps
MAX_SPARE_PACKETS: Final = 4096

# Acknowledgements and loss.
ACK_DELAY_US: Final = 100_000  # long, to save datagrams: only the loss of a last packet waits for it
ACK_EVERY_PACKETS: Final = 24
MIN_REORDERING_US: Final = 2_000
MAX_REORDERING_US: Final = 30_000  # or a round trip, if that is longer
REORDERING_LASTS: Final = 16  # so many real losses in a row narrow the window again (RFC 8985)
MIN_SLACK_US: Final = 10_000
MAX_BACKOFF: Final = 3
TAIL_PACKETS: Final = 4  # sent again when nothing at all is heard; the answer to them reveals the rest

# While lower priorities fill a link's window, a higher one may send beyond it: an eighth more, and at least this.
RESERVE_BYTES: Final = 4 * MAX_DATAGRAM_BYTES
RESERVE_NUMBERS: Final = 256  # likewise of the sequence numbers that may be outstanding

# The kernel is handed so much sending time at once, and more when only the refill is left. That bridges late timers.
# Whatever comes next has to wait behind it, so a priority gets the short burst for a while after a higher one has sent.
BURST_US: Final = 12_000
REFILL_US: Final = 4_000
SHORT_BURST_US: Final = 8_000
HIGHER_LASTS_US: Final = 2_000_000
# A link keeps its turn at the uplink for this long, so that the kernel can send its datagrams as one (GSO).
TURN_US: Final = 500
LOADED_TURN_US: Final = 3_000  # under a heavy stream, since every node on the way handles a run faster than its parts
MAX_TURN_PACKETS: Final = 48
MAX_BATCH_PACKETS: Final = 384  # made before the node looks at its input again
PACER_AHEAD_US: Final = 1_000  # timers are no finer, so this much may go early
PACER_CATCH_UP_US: Final = 10_000  # a late timer, or a wait for a turn at the uplink, of up to this costs no throughput
