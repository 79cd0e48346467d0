"""One connection to the leaf port: how a nats-server comes to be served, and what it sends from then on."""

import asyncio
import enum
from collections import deque
from typing import Any, NamedTuple

from overlayd.daemon.admin.admin import Admin
from overlayd.daemon.leaf.attachment import Attachment
from overlayd.daemon.leaf.claims import Claims
from overlayd.daemon.leaf.client import Leaf
from overlayd.daemon.leaf.fences import Fences
from overlayd.daemon.leaf.identity import Identity, identify
from overlayd.daemon.leaf.interests import MeshInterests
from overlayd.daemon.leaf.protocol import (
    GATEWAY_REPLIES,
    LOCAL_PREFIXES,
    LOOP_DETECTED,
    LOOP_PROBE_PREFIX,
    Interest,
    Message,
    Operation,
    Oversized,
    Parser,
)
from overlayd.daemon.logs import report
from overlayd.daemon.nats.accepting import UNAUTHORIZED, GuardedConnection, GuardedPort
from overlayd.daemon.nats.protocol import Command, Violation
from overlayd.daemon.net.driver import now_us
from overlayd.errors import OverlaydError
from overlayd.text import printable, quoted
from overlayd.wire.subjects import is_pattern

OWN_LOOP_PROBE_PREFIX = LOOP_PROBE_PREFIX + b"overlayd."

TURN_OPERATIONS = 256  # then the mesh and the other clients get a turn
PING_INTERVAL_US = 5_000_000
DEAD_AFTER_US = 15_000_000  # without an answer to a PING
CONTESTED_DEAD_AFTER_US = 2_500_000  # the same, while another connection claims the server
LONGEST_TICK_US = 200_000  # a longer one is a pause of this process, which is no fault of the leaf
PONG_INTERVAL_US = 500_000
# nats-server hangs up when a write gets nowhere for its write_deadline, 10 s by default. Over TLS a write has to be
# complete by then, and it may be 64 MiB long. So a leaf that is held back is still read at these rates.
MIN_READ_BYTES_PER_S = 256 << 10
MIN_TLS_READ_BYTES_PER_S = 8 << 20

_ONE_REMOTE = "a server needs one remote, which may list several URLs"


class State(enum.Enum):
    """The stages of a leaf's connection, in order."""

    GREETING = enum.auto()  # until its CONNECT
    LISTING = enum.auto()  # it lists its subscriptions, which show whether it can be served
    CLAIMING = enum.auto()  # the mesh is finding out whether it is attached elsewhere
    ATTACHED = enum.auto()
    DRAINING = enum.auto()  # the connection has ended, and what came by it still counts


class Mesh(NamedTuple):
    """What the connections of one node share."""

    admin: Admin
    claims: Claims
    fences: Fences
    interests: MeshInterests


class LeafConnection(GuardedConnection):
    """Reads one leaf's operations, and carries them out on the broker."""

    client: Leaf
    log_kind = "leaf"

    def __init__(self, port: "GuardedPort[LeafConnection]", mesh: Mesh, number: int) -> None:
        super().__init__(port, number)
        self.client = Leaf(f"leaf {number}", port.broker, mesh.interests, self._write_buffer, self)
        self.state = State.GREETING
        self._admitted = False  # a leaf has to send CONNECT even where no credentials are needed
        self._mesh = mesh
        self._identity = Identity("", "", "", False)
        self._attachment: Attachment | None = None
        self._syncing: asyncio.Task[None] | None = None
        self._next_turn: asyncio.Handle | None = None
        self._parser = Parser(port.settings.max_event_bytes)
        self._ahead: deque[Operation] = deque()  # taken from the parser, or put off, and next in turn
        self._listed: dict[bytes, Interest] = {}  # until it is attached
        self._received_events = 0
        self._began_us = self._heard_us = self._ticked_us = now_us()
        self._unanswered_us: int | None = None  # how long a PING has been out, if nothing has come since
        self._ponged_us = 0
        self._has_backlog = False  # it has been held back, and has not paused in sending since
        self._read_due_bytes = 0  # to keep up the least rate

    @property
    def unread_bytes(self) -> int:
        """What waits behind a message that the mesh cannot take yet."""
        return self._parser.unread_bytes if self.is_behind else 0

    def status(self) -> dict[str, Any]:
        return {
            "name": self._identity.name,
            "cluster": self._identity.cluster,
            "version": self._identity.version,
            "host": self.host,
            "age_s": (now_us() - self._began_us) / 1e6,
            "subscriptions": len(self.client.subscriptions),
            "received_events": self._received_events,
            "sent_events": self.client.sent_events,
            "held_bytes": self.client.held_bytes + self.unread_bytes,
            "pending_bytes": self._write_buffer.pending_bytes,
        }

    # Input

    def data_received(self, data: bytes) -> None:
        if self.state is State.DRAINING or self._is_securing:
            return
        self._heard_us, self._unanswered_us = now_us(), None
        self._read_due_bytes = max(-MIN_READ_BYTES_PER_S, self._read_due_bytes - len(data))
        self._parser.feed(data)
        if not self._is_behind:
            self._work_on_read(len(data))
            return
        self._set_reading(self._read_due_bytes > 0)
        self._shed()

    def work(self) -> None:
        """Carries out waiting operations, up to a message that the mesh cannot take yet."""
        now = now_us()
        for _ in range(TURN_OPERATIONS):
            operation = self._ahead.popleft() if self._ahead else self._parser.take()
            if operation is None or self._closed:
                self._is_behind = False
                self._set_reading(True)
                return
            if type(operation) is not Message or self.state not in (State.ATTACHED, State.DRAINING):
                self._obey(operation)
            elif self._must_wait():
                self._ahead.appendleft(operation)
                self._is_behind = True
                return
            elif not operation.event.subject.startswith(LOCAL_PREFIXES):
                self._received_events += 1
                self._broker.publish(self.client, operation.event, now, operation.queues)
        self._is_behind = True
        self._next_turn = self._next_turn or self._loop.call_soon(self._go_on)

    def _go_on(self) -> None:
        self._next_turn = None
        self._work_and_turn()

    def _must_wait(self) -> bool:
        return self.client.is_held or (self._attachment is not None and self._attachment.has_predecessor())

    def _is_stuck(self) -> bool:
        """Whether it stands at a message that had to wait."""
        return bool(self._ahead) and type(self._ahead[0]) is Message

    def _shed(self) -> None:
        """Drops the oldest messages when more have been read, to keep the leaf connected, than there is room for."""
        settings, dropped = self._port.settings, 0
        while self._parser.unread_bytes > settings.max_pending_bytes + settings.max_event_bytes and self._is_stuck():
            if (operation := self._parser.take()) is None:
                break
            if type(operation) is Message:
                dropped += 1
            else:
                self._obey(operation)
        if dropped:
            self._broker.counters.refused += dropped
            text = "publishes faster than the mesh can carry, and messages are dropped; see --max-pending"
            report("warning", "leaf-overrun", f"{self.client.label} {text}")
            self.client.warn(f"this server {text} of overlayd")

    def _obey(self, operation: Operation) -> None:
        match operation:
            case Violation(text):
                self._fail(text)
            case _ if self.state is State.DRAINING:
                pass
            case Command(b"CONNECT", [text]) if self.state is State.GREETING:
                self._connect(text)
            case _ if self.state is State.GREETING:
                self._refuse(UNAUTHORIZED)
            case Interest():
                self._take_interest(operation)
            case Command(b"PING", _):
                self.client.send(b"PONG\r\n")
            case Command(b"PONG", _) if self.state is State.LISTING:
                self._claim()
            case Command(b"-ERR", [text]):
                report("warning", "leaf", f"{self.client.label} says: {quoted(text[1:-1], 200)}")
            case Oversized(subject):
                self._refuse_message(subject, "it is larger than overlayd's --max-event")
            case Message(event, _):
                self._refuse_message(event.subject, "this server is not attached yet")

    def _refuse_message(self, subject: bytes, cause: str) -> None:
        self._broker.counters.refused += 1
        report("warning", "refused", f"refused a publish by {self.client.label} to {quoted(subject)}: {cause}")
        self.client.refuse(subject, cause)

    def _take_interest(self, interest: Interest) -> None:
        pattern, queue, weight = interest
        if weight and pattern.startswith(OWN_LOOP_PROBE_PREFIX):
            self._refuse(
                f"{LOOP_DETECTED}: this server also reaches overlayd through another connection; {_ONE_REMOTE}"
            )
        elif weight and pattern in GATEWAY_REPLIES:
            self._refuse("a server with gateways passes messages on to other clusters, so they would come twice")
        elif is_pattern(pattern) and not pattern.startswith((*LOCAL_PREFIXES, LOOP_PROBE_PREFIX)):
            try:
                self._subscribe(b"%b %b" % (pattern, queue), interest)
            except OverlaydError as error:
                report("warning", "refused", f"refused a subscription of {self.client.label}: {error}")
                self.client.warn(f"overlayd refused the subscription to {quoted(pattern)}: {error}")

    def _subscribe(self, sid: bytes, interest: Interest) -> None:
        known = self.client.subscriptions if self.state is State.ATTACHED else self._listed
        if interest.weight and sid not in known and len(known) >= self._port.settings.max_subscriptions:
            raise OverlaydError("it has as many as --max-subscriptions allows")
        if self.state is not State.ATTACHED:
            self._listed[sid] = interest
            if not interest.weight:
                del self._listed[sid]
        elif (subscription := self.client.subscriptions.get(sid)) is None:
            if interest.weight:
                self._broker.subscribe(self.client, sid, *interest)
        elif interest.weight:
            self._broker.set_weight(subscription, interest.weight)
        else:
            self._broker.unsubscribe(subscription)

    # Attaching

    def _connect(self, text: bytes) -> None:
        if (options := self._authenticate(text)) is None:
            return
        try:
            self._identity = identity = identify(options)
        except ValueError as error:
            self._refuse(str(error))
            return
        self.client.introduce(identity)
        self.state = State.LISTING
        self._ping()  # a server sends all its subscriptions before it reads anything after the INFO

    def _admits(self, options: dict[str, object]) -> bool:
        # An older server gives the token in its remote's URL only as a user without a password.
        return super()._admits(options if options.get("pass") else {"auth_token": options.get("user")} | options)

    def _claim(self) -> None:
        try:
            self._attachment = Attachment(self._identity, self._mesh.admin.node, self._mesh.claims, self._mesh.fences)
        except OverlaydError as error:
            self._refuse(str(error))
            return
        self.state, self.client.fence = State.CLAIMING, self._attachment.fence
        self._syncing = self._loop.create_task(self._sync(self._attachment))

    async def _sync(self, attachment: Attachment) -> None:
        try:
            await self._mesh.admin.sync()
        except OverlaydError as error:
            self._refuse(str(error))
            return
        self._syncing = None
        self._attach_if_alone(attachment)

    def _attach_if_alone(self, attachment: Attachment) -> None:
        if self.state is not State.CLAIMING or self._syncing is not None or attachment.is_contested:
            return
        self.state = State.ATTACHED
        attachment.begin()
        cluster = self._identity.cluster
        report("info", "leaf", f"attached {self.client.label}{cluster and f' of cluster {quoted(cluster)}'}")
        self.client.start_following(OWN_LOOP_PROBE_PREFIX + attachment.serial)
        self._ahead.extendleft(reversed(self._listed.values()))
        self._listed = {}
        self._work_and_turn()

    # Time

    def tick(self) -> None:
        """The port calls this several times a second."""
        now, attachment = now_us(), self._attachment
        elapsed_us, self._ticked_us = now - self._ticked_us, now
        if self.state is State.GREETING:
            return
        if self._is_stuck() and not self._must_wait():
            self._work_and_turn()
        if self.state is State.DRAINING:
            self._close_if_drained()
            return
        self.client.expire_replies()
        self._keep_reading(elapsed_us)
        self._check_alive(elapsed_us, is_contested=attachment is not None and attachment.is_contested)
        if attachment is not None and self.client.is_open:
            if (node := attachment.lost_to()) is None:
                self._attach_if_alone(attachment)
            else:
                self._refuse(
                    f"{LOOP_DETECTED}: a server named {quoted(self._identity.name)} is attached to node {node} "
                    f"already; names must differ, and {_ONE_REMOTE}"
                )

    def _keep_reading(self, elapsed_us: int) -> None:
        rate = MIN_READ_BYTES_PER_S if self._port.tls is None else MIN_TLS_READ_BYTES_PER_S
        self._read_due_bytes = min(rate, self._read_due_bytes + rate * elapsed_us // 1_000_000)
        if self._is_behind:
            self._set_reading(self._read_due_bytes > 0)
        has_caught_up = now_us() - self._heard_us > PONG_INTERVAL_US
        self._has_backlog = self._is_behind or (self._has_backlog and not has_caught_up)
        if self._has_backlog and now_us() - self._ponged_us > PONG_INTERVAL_US:
            # Its PINGs wait behind its messages, and it takes any PONG for an answer to all of them.
            self._ponged_us = now_us()
            self.client.send(b"PONG\r\n")

    def _check_alive(self, elapsed_us: int, is_contested: bool) -> None:
        now, interval_us = now_us(), min(PING_INTERVAL_US, self._port.settings.ping_interval_us)
        if self._unanswered_us is None or not self._is_reading:
            if is_contested or now - self._heard_us > interval_us:
                self._ping()
            return
        self._unanswered_us += min(elapsed_us, LONGEST_TICK_US)
        if self._unanswered_us > (CONTESTED_DEAD_AFTER_US if is_contested else DEAD_AFTER_US):
            self._fail("Stale Connection")

    def _ping(self) -> None:
        self._unanswered_us = 0
        self.client.send(b"PING\r\n", "urgent")

    # The end

    def cut_off_as_slow(self) -> None:
        self._broker.counters.slow_consumers += 1
        report("warning", "slow-client", f"{self.client.label} reads too slowly, and is cut off; see --max-pending")
        self._write_buffer.discard()
        self.end("Slow Consumer")

    def end(self, error: str = "") -> None:
        """Hangs up. The messages that have been read are still published."""
        if self.state is not State.ATTACHED or self._attachment is None:
            if self.state is not State.DRAINING:
                self.close(error)
            return
        self.state = State.DRAINING
        self._hang_up(printable(error))
        self.client.stop_following()
        self._broker.unsubscribe_all(self.client)
        self._attachment.drain()
        self._loop.call_soon(self._close_if_drained)

    def close(self, error: str = "") -> None:
        if self._closed:
            return
        if self._is_stuck() and not self.client.is_held:  # the shutdown reports the held ones
            report("warning", "stop", f"stopping with messages of {self.client.label} that the mesh never took")
        super().close(printable(error))
        self.state = State.DRAINING
        self.client.stop_following()
        if self._syncing is not None:
            self._syncing.cancel()
        if self._attachment is not None:
            self._attachment.release()

    def _close_if_drained(self) -> None:
        if self._closed or self._is_behind or self.client.held_bytes or self._attachment is None:
            return
        if self._attachment.is_delivered():
            self.close()

    def _end_input(self) -> None:
        if self.state is State.ATTACHED:
            report("info", "leaf", f"{self.client.label} has gone")
        self.end()

    def _fail(self, error: str) -> None:
        if self.state is not State.DRAINING:
            report("warning", "leaf", f"disconnected {self.client.label}: {error}")
            self.end(error)
