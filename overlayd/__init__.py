"""Gets an event from one machine to many, over minimum-delay multicast trees."""

from typing import TYPE_CHECKING

from overlayd.errors import OverlaydError
from overlayd.lazy import LazyModule

if TYPE_CHECKING:
    from overlayd.client.blocking import BlockingMesh, BlockingSubscription, connect_blocking
    from overlayd.client.errors import ConnectError, NoRespondersError, RefusedError, TimedOutError
    from overlayd.client.mesh import Mesh, connect
    from overlayd.client.payloads import InvalidEventError
    from overlayd.client.reports import Peer, Plan, Route, Status, Trace
    from overlayd.client.subscription import Subscription
    from overlayd.client.values import Event, Gap, Receipt
    from overlayd.daemon.config.files import SettingsError
    from overlayd.embedded import embed

__version__ = "0.2.0"
__all__ = [
    "BlockingMesh",
    "BlockingSubscription",
    "ConnectError",
    "Event",
    "Gap",
    "InvalidEventError",
    "Mesh",
    "NoRespondersError",
    "OverlaydError",
    "Peer",
    "Plan",
    "Receipt",
    "RefusedError",
    "Route",
    "SettingsError",
    "Status",
    "Subscription",
    "TimedOutError",
    "Trace",
    "connect",
    "connect_blocking",
    "embed",
]

# Imported on first use: a daemon needs none of them, and an application needs no daemon.
_HOMES = (
    "client.errors",
    "client.values",
    "client.reports",
    "client.payloads",
    "client.subscription",
    "client.mesh",
    "client.blocking",
    "daemon.config.files",
    "embedded",
)


def __getattr__(name: str) -> object:
    if name in __all__:
        for home in _HOMES:
            if (value := getattr(LazyModule(f"{__name__}.{home}"), name, None)) is not None:
                globals()[name] = value
                return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
