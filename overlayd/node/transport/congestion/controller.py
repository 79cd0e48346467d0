"""What a link needs of a congestion controller."""

from typing import Final, Protocol

from overlayd.wire.datagrams import MAX_DATAGRAM_BYTES

MIN_WINDOW_BYTES: Final = 4 * MAX_DATAGRAM_BYTES


class CongestionController(Protocol):
    """Decides how fast a link sends. It is called for acknowledgements and losses, never for each packet.

    The attributes change only during a call, so a link may copy them afterwards. Sizes are those of datagrams.
    """

    window_bytes: int  # the most that may be in flight
    pacing_bps: float  # 0 if only the uplink paces the link
    ack_every_us: int  # how often the link asks for an acknowledgement at once; 0 leaves that to the far end
    bottleneck_bps: float  # what the path is estimated to carry; 0 if no narrower place than the uplink is known
    acked_us: int  # when `on_ack` was last called
    lost_us: int  # and `on_loss`

    def on_ack(
        self, acked_bytes: int, flight_bytes: int, sent_us: int, arrived: int, backlog_us: int, rtt_us: int, now_us: int
    ) -> None:
        """An acknowledgement confirmed new bytes, or echoed a newer packet. Several may be summed into one call.

        `flight_bytes` is what remains in flight. The echoed packet was sent at `sent_us`, and came in at `arrived` on
        the far end's clock, which wraps. `backlog_us` is how long the newest confirmed packet was expected to wait
        behind this node's own packets after it was handed to the kernel.
        """

    def on_loss(self, lost_bytes: int, sent_us: int, now_us: int) -> None:
        """Packets were overtaken by later ones and given up. The newest of them was sent at `sent_us`."""

    def on_tick(self, now_us: int) -> None:
        """Comes about once a second, also on an idle link."""

    def close(self) -> None:
        """The link is gone."""
