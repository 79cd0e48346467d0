"""What the broker and the ports count, for `status` and the metrics."""

from dataclasses import dataclass


@dataclass(slots=True)
class Counters:
    """These only rise. Each copy of an event for a subscription ends as either delivered or dropped."""

    connections: int = 0
    connections_refused: int = 0
    slow_consumers: int = 0
    published: int = 0
    refused: int = 0
    received: int = 0  # from other nodes
    missed: int = 0  # of other nodes' events, by their gaps
    unclaimed: int = 0  # received after the last subscriber had left
    delivered: int = 0
    dropped: int = 0
