"""What goes wrong with received bytes."""

from overlayd.errors import OverlaydError


class WireError(OverlaydError):
    """Received bytes break the protocol. They are counted and dropped; the fault is never the caller's."""


class ReplayError(WireError):
    """The datagram was opened before, or is too old to tell."""
