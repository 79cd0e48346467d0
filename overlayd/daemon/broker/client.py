# cython: annotation_typing=False, infer_types=True, binding=False, auto_pickle=False
"""A client as the broker sees it, whatever protocol it speaks, and its subscriptions."""

from overlayd.node.api import Backpressure, Delivery, Gap, Priority
from overlayd.wire.batches import Event


class Client:
    """The broker's side of an application's connection, or of a server that stands for clients of its own.

    A port makes a subclass that turns these calls into its protocol. It may gather their output until `flush`, which it
    asks for with `Broker.flush_soon`.
    """

    def __init__(self, label: str) -> None:
        self.label = label  # names it in the log
        self.subscriptions: dict[bytes, Subscription] = {}  # by their sid; the broker keeps this
        self.is_open = True  # whether anything can still be sent to it
        self.echo = True  # whether it gets its own events
        self.is_server = False  # whether it gets an event once, by `forward`, however many of its subscriptions match
        self.origin = b""  # a server's cluster, whose other servers have their own copies of what it publishes
        self.refuses_wildcards = False  # in the subjects that it publishes to
        self.wants_no_responders = False
        # The broker keeps the rest.
        self.is_held = False  # it must publish no more until `resume`
        self.held_bytes = 0  # of its publishes that the node has yet to take
        self.hold_at_bytes = 0
        self.flows: dict[Backpressure, None] = {}  # that it has published to, and that may be full

    def is_congested(self) -> bool:
        """Whether it has stopped reading. A queue group then prefers its other members."""
        raise NotImplementedError

    def send_event(self, sid: bytes, event: Event, source: bytes, priority: Priority) -> bool:
        """Sends an event of the node `source` to one subscription. False means that it was dropped."""
        raise NotImplementedError

    def forward(self, event: Event, source: bytes, queues: list[bytes], priority: Priority) -> bool:
        """Sends a server its one copy, for its plain subscribers and one member of each of `queues`."""
        raise NotImplementedError

    def declines(self, delivery: Delivery) -> bool:
        """Whether a server may have these events already. Only a server is asked."""
        raise NotImplementedError

    def send_answer(self, sid: bytes, subject: bytes, data: bytes) -> None:
        """Sends the node's own answer to one subscription."""
        raise NotImplementedError

    def send_no_responders(self, sid: bytes, request: Event) -> None:
        """Tells the subscription that waits for the reply to `request` that nobody was there to get it."""
        raise NotImplementedError

    def send_gap(self, gap: Gap) -> None:
        """Tells of lost events. Only a client that called `Broker.watch_gaps` is told."""
        raise NotImplementedError

    def refuse(self, subject: bytes, cause: str) -> None:
        """Tells it that a publish was refused."""
        raise NotImplementedError

    def refuse_oversized(self) -> None:
        """Tells it that an event with its headers was over the size limit."""
        raise NotImplementedError

    def resume(self) -> None:
        """It was held, and may publish again."""
        raise NotImplementedError

    def flush(self) -> None:
        """Writes the output that it has gathered."""
        raise NotImplementedError


class Subscription:
    """One client's interest in the subjects that match a pattern, alone or as a member of a queue group."""

    def __init__(self, client: Client, sid: bytes, pattern: bytes, queue: bytes, weight: int) -> None:
        self.client = client
        self.sid = sid  # the client's name for it
        self.pattern = pattern
        self.queue = queue
        self.weight = weight  # the number of subscribers that it stands for
        self.count = 0  # events so far
        self.limit = 0  # the count at which it ends, if any
