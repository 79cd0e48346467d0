"""What the library raises. Each is an `OverlaydError`."""

from overlayd.errors import OverlaydError


class ConnectError(OverlaydError, ConnectionError):
    """There is no connection to a node: it could not be made, was lost, or has been closed."""


class RefusedError(OverlaydError):
    """The library or the node found the call wrong, and nothing was sent."""


class NoRespondersError(OverlaydError):
    """Nobody subscribes to a request's subject."""


class TimedOutError(OverlaydError, TimeoutError):
    """No reply or event came in time."""
