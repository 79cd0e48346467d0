"""The plain values that the library takes and gives."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Generic, Literal, TypedDict

from typing_extensions import TypeVar

from overlayd.client.errors import RefusedError
from overlayd.text import quoted
from overlayd.wire.names import is_node_name

Priority = Literal["urgent", "normal", "bulk"]
PRIORITIES: tuple[Priority, ...] = ("urgent", "normal", "bulk")  # highest first

Content = TypeVar("Content", default=bytes)


@dataclass(frozen=True, slots=True)
class Event(Generic[Content]):
    """One event. Its data is bytes, or an instance of the model that it was read with."""

    subject: str
    data: Content
    source: str  # the node at which it was published
    reply: str | None = None  # where to publish the answer, if it is a request
    headers: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Gap:
    """Events that a subscription will never get.

    `lost`: the source gave up on this node; the count is of all subjects. `slow`: the subscriber fell too far behind.
    `disconnected`: the connection to the node broke, and nobody knows how many there were.
    """

    cause: Literal["lost", "slow", "disconnected"]
    missed: int
    exact: bool = True  # if not, `missed` is a lower bound
    source: str | None = None

    def __str__(self) -> str:
        if self.cause == "disconnected":
            return "may have missed events while the node was out of reach"
        if not self.missed:
            return f"may have missed events from {self.source}"
        count = f"{'' if self.exact else 'at least '}{self.missed} event{'' if self.missed == 1 else 's'}"
        return f"missed {count} " + ("by reading too slowly" if self.cause == "slow" else f"from {self.source}")


@dataclass(frozen=True, slots=True)
class Receipt:
    """The nodes that have an event, and those that wanted it and could not be reached."""

    reached: tuple[str, ...]
    unreached: tuple[str, ...]


class Options(TypedDict, total=False):
    """How to send an event. What is left out, or None, follows the node's rules."""

    to: Iterable[str] | None
    objective: Literal["min-sum", "min-max"] | None
    algorithm: str | None
    encoding: Literal["list", "bloom"] | None
    delivery: Literal["reliable", "best-effort"] | None
    deadline_ms: float | None
    delay_bound_ms: float | None
    priority: Priority | None
    paths: Literal[1, 2] | None


def is_option(header: str) -> bool:
    return header.lower().startswith("overlay-")


def as_headers(options: Options) -> dict[str, str]:
    """The options as Overlay-* headers. It is for the node to judge most values."""
    headers = {}
    for name, value in options.items():
        if name not in Options.__annotations__:
            raise TypeError(f"unexpected keyword argument {name!r}")
        if value is None:
            continue
        if name == "to":
            text = _node_list(options["to"] or ())
        elif not name.endswith("_ms"):
            text = str(value)
        elif isinstance(value, int | float) and 0 < value < math.inf:
            text = f"{value:.3f}ms"
        else:
            raise RefusedError(f"{name} must be a number above zero, not {value!r}")
        headers["Overlay-" + name.removesuffix("_ms").replace("_", "-").title()] = text
    return headers


def _node_list(to: Iterable[str]) -> str:
    names = [to] if isinstance(to, str) else list(to)
    for name in names:
        if not isinstance(name, str) or not is_node_name(name):
            raise RefusedError(f"{quoted(name) if isinstance(name, str) else repr(name)} is not a node's name")
    return ",".join(sorted(names))
