"""Gets an event from one machine to many, over minimum-delay multicast trees."""

from overlayd.errors import OverlaydError

__version__ = "0.1.0"
__all__ = ["OverlaydError"]
