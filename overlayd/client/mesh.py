"""An application's view of the mesh, through its nearest node."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, Literal, Self, Unpack, overload

from overlayd.client import payloads
from overlayd.client.backlog import Backlog
from overlayd.client.errors import ConnectError, NoRespondersError, RefusedError
from overlayd.client.messages import checked_headers, is_no_responders, priority_of, read_answer
from overlayd.client.opening import Opening
from overlayd.client.payloads import Data, Format, Model, Value
from overlayd.client.priorities import PrioritySessions
from overlayd.client.reports import Peer, Plan, Route, Status, Trace
from overlayd.client.session import DEFAULT_ADDRESS, DEFAULT_TIMEOUT_S, Access, Session, within
from overlayd.client.subscription import MAX_BYTES, MAX_EVENTS, GapHandler, InvalidHandler, Subscription
from overlayd.client.values import Event, Gap, Options, Receipt, as_headers, is_option

REQUEST_TIMEOUT_S = 5.0
LONGEST_TRACE_S = 32.0


def connect(
    address: str | Sequence[str] = DEFAULT_ADDRESS, *, timeout: float = DEFAULT_TIMEOUT_S, **access: Unpack[Access]
) -> "Opening[Mesh]":
    """Connects to a node's client port, or to the first of several that answers.

    Use it with `async with`, or await it. A connection that breaks is made again, with its subscriptions. `timeout`
    is how many seconds a call waits for the node to connect, to come back, or to answer a question.
    """

    async def open_mesh() -> Mesh:
        mesh = Mesh(timeout)
        await mesh._session.open([address] if isinstance(address, str) else address, access)
        return mesh

    return Opening(open_mesh)


class Mesh:
    """A connection to the mesh, through one node. Made by `connect` or `embed`."""

    def __init__(self, timeout_s: float) -> None:
        self._session = Session(timeout_s, self)
        self._by_priority = PrioritySessions(self._session)
        self._subscriptions: set[Subscription[Any]] = set()
        self._unconfirmed = 0  # publishes that nobody waited for, since the last flush
        self._in_doubt = False  # the connection broke with some of those on their way
        self._after_close: Callable[[], Awaitable[None]] | None = None

    @property
    def node(self) -> str:
        """The name of the node at the other end. It changes when the connection fails over to another."""
        return self._session.node

    @property
    def is_connected(self) -> bool:
        return self._session.is_connected

    @overload
    async def publish(
        self,
        subject: str,
        data: Data = b"",
        *,
        format: Format | None = None,
        headers: Mapping[str, str] | None = None,
        reply: str | None = None,
        receipt: Literal[False] = False,
        **options: Unpack[Options],
    ) -> None: ...

    @overload
    async def publish(
        self,
        subject: str,
        data: Data = b"",
        *,
        format: Format | None = None,
        headers: Mapping[str, str] | None = None,
        reply: str | None = None,
        receipt: Literal[True],
        **options: Unpack[Options],
    ) -> Receipt: ...

    async def publish(
        self,
        subject: str,
        data: Data = b"",
        *,
        format: Format | None = None,
        headers: Mapping[str, str] | None = None,
        reply: str | None = None,
        receipt: bool = False,
        **options: Unpack[Options],
    ) -> Receipt | None:
        """Publishes an event, waiting while the mesh is full.

        Bytes and text are sent as they are. A pydantic model, dataclass, dict or list is written in `format`, which is
        JSON by default. With options the call also waits for the node to take the event, so that a wrong one raises
        here, but never for longer than `deadline_ms`. With `receipt` it waits until every receiver has the event or
        has been given up.
        """
        headers = _merge(headers, options)
        payload = payloads.encode(data, format, headers)
        if not receipt and not any(map(is_option, headers)):
            await self._session.until_connected()
            self._unconfirmed += 1
            await self._session.publish(subject, payload, reply or "", headers)
            return None
        deadline_ms = options.get("deadline_ms")
        expiry = deadline_ms and asyncio.get_running_loop().time() + deadline_ms / 1000
        try:
            async with asyncio.timeout_at(expiry):
                session = await self._by_priority.get(priority_of(headers))
                if expiry:
                    await session.until_room()
        except TimeoutError:
            if receipt or not self.is_connected:
                raise ConnectError("the event was not sent: its deadline passed with the node out of reach") from None
            return None  # dropped for having waited too long in a queue, as the node would drop it
        with session.inbox(for_confirmation=True) as (inbox, answer):
            headers["Overlay-Receipt" if receipt else "Overlay-Confirm"] = inbox
            try:
                async with asyncio.timeout_at(None if receipt else expiry):
                    await session.publish(subject, payload, reply or "", headers)
                    content = read_answer(await answer())
            except TimeoutError:  # the event is on its way, and `flush` reports it if the node refuses it
                self._unconfirmed += 1
                return None
        return Receipt(tuple(content["reached"]), tuple(content["unreached"])) if receipt else None

    @overload
    def subscribe(
        self,
        pattern: str,
        *,
        queue: str | None = None,
        wait: bool = True,
        max_events: int = MAX_EVENTS,
        max_bytes: int = MAX_BYTES,
        on_gap: GapHandler | None = None,
    ) -> Opening[Subscription[bytes]]: ...

    @overload
    def subscribe(
        self,
        pattern: str,
        *,
        model: Model[Value],
        format: Format | None = None,
        queue: str | None = None,
        wait: bool = True,
        max_events: int = MAX_EVENTS,
        max_bytes: int = MAX_BYTES,
        on_gap: GapHandler | None = None,
        on_invalid: InvalidHandler | None = None,
    ) -> Opening[Subscription[Value]]: ...

    def subscribe(
        self,
        pattern: str,
        *,
        model: Model[Any] | None = None,
        format: Format | None = None,
        queue: str | None = None,
        wait: bool = True,
        max_events: int = MAX_EVENTS,
        max_bytes: int = MAX_BYTES,
        on_gap: GapHandler | None = None,
        on_invalid: InvalidHandler | None = None,
    ) -> Opening[Subscription[Any]]:
        """Subscribes to a subject, or to a pattern with `*` and `>`. Use it with `async with`, or await it.

        With `wait` it returns once every node knows, so that any event published afterwards arrives. Of the members of
        a `queue` group, one gets each event. Events beyond `max_events` or `max_bytes` unread are dropped. The reader
        calls `on_gap` on coming to a place where events are missing.

        With a `model`, each event's data is an instance of it. An event that does not fit is skipped, and the reader
        calls `on_invalid`. `format` is for events without a Content-Type. By default both handlers log a warning.
        """

        async def open_subscription() -> Subscription[Any]:
            if max_events < 1 or max_bytes < 1:
                raise RefusedError("max_events and max_bytes must be at least 1")
            decode = _decoder(model, format)
            subscription = Subscription(pattern, Backlog(max_events, max_bytes), decode, on_gap, on_invalid)
            unsubscribe = await self._session.subscribe(pattern, queue or "", subscription._put)

            async def forget() -> None:
                self._subscriptions.discard(subscription)
                await unsubscribe()

            subscription._unsubscribe = forget
            self._subscriptions.add(subscription)
            try:
                if wait:
                    await self.sync()
            except BaseException:
                await subscription.close()
                raise
            return subscription

        return Opening(open_subscription)

    @overload
    async def request(
        self,
        subject: str,
        data: Data = b"",
        *,
        model: Model[Value],
        format: Format | None = None,
        timeout: float | None = REQUEST_TIMEOUT_S,
        headers: Mapping[str, str] | None = None,
        **options: Unpack[Options],
    ) -> Event[Value]: ...

    @overload
    async def request(
        self,
        subject: str,
        data: Data = b"",
        *,
        model: None = None,
        format: Format | None = None,
        timeout: float | None = REQUEST_TIMEOUT_S,
        headers: Mapping[str, str] | None = None,
        **options: Unpack[Options],
    ) -> Event[bytes]: ...

    async def request(
        self,
        subject: str,
        data: Data = b"",
        *,
        model: Model[Any] | None = None,
        format: Format | None = None,
        timeout: float | None = REQUEST_TIMEOUT_S,
        headers: Mapping[str, str] | None = None,
        **options: Unpack[Options],
    ) -> Event[Any]:
        """Publishes an event and returns the first reply to it. With a `model`, the reply is read as one."""
        headers, decode = _merge(headers, options), _decoder(model, format)
        payload = payloads.encode(data, format, headers)
        async with within(timeout, f"no reply to {subject}"):
            session = await self._by_priority.get(priority_of(headers))
            with session.inbox() as (inbox, answer):
                await self.publish(subject, payload, reply=inbox, headers=headers)
                reply = await answer()
        if is_no_responders(reply):
            raise NoRespondersError(f"nobody subscribes to {subject}")
        return decode(reply)

    async def respond(
        self,
        request: Event[Any],
        data: Data = b"",
        *,
        format: Format | None = None,
        headers: Mapping[str, str] | None = None,
        **options: Unpack[Options],
    ) -> None:
        """Answers a request. A value is written in the request's own format, unless `format` says otherwise."""
        if request.reply is None:
            raise RefusedError(f"this event on {request.subject} is not a request")
        format = format or payloads.format_of(_merge(headers, {})) or payloads.format_of(request.headers)
        await self.publish(request.reply, data, format=format, headers=headers, **options)

    async def flush(self) -> None:
        """Returns once the node has taken all that was published. Raises if it refused some, or may not have got it."""
        sessions, flushed = [self._session, *self._by_priority.opened()], self._unconfirmed
        try:
            for session in sessions:
                await session.ask("PING")
        finally:
            in_doubt, self._in_doubt = self._in_doubt, False
        self._unconfirmed = max(0, self._unconfirmed - flushed)
        if refusals := [refusal for session in sessions if (refusal := session.take_refusal())]:
            raise RefusedError(refusals[0])
        if in_doubt:
            raise ConnectError("the connection broke, and events published since the last flush may not have arrived")

    async def sync(self) -> None:
        """Returns once every node knows the subscriptions made so far."""
        await self._session.ask("SYNC")

    async def plan(self, subject: str, size: int = 1000, **options: Unpack[Options]) -> Plan:
        """The tree that an event of `size` bytes would take from this node. Asking starts the search for it."""
        return Plan._of(await self._ask("PLAN", {"subject": subject, "size": size}, as_headers(options)))

    async def trace(self, subject: str | None = None, size: int = 1000, **options: Unpack[Options]) -> Trace:
        """Times a probe down such an event's tree, or to every node."""
        async with within(self._session.timeout_s + LONGEST_TRACE_S, "no answer from the node"):
            return Trace._of(await self._session.ask("TRACE", {"subject": subject, "size": size}, as_headers(options)))

    async def status(self) -> Status:
        """The node's state, counters and problems."""
        return Status._of(await self._ask("STATUS"))

    async def peers(self) -> list[Peer]:
        """The node's links."""
        return [Peer._of(link) for link in await self._ask("PEERS")]

    async def routes(self) -> list[Route]:
        """The node's best path to every other."""
        return [Route._of(path) for path in await self._ask("ROUTES")]

    async def close(self) -> None:
        """Flushes what was published, and ends the connection and its subscriptions."""
        await self._close(flush_s=None)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if kind is None:
            await self.close()
            return
        # The exception that is under way matters more than a second one, and a cancelled task must not linger.
        with contextlib.suppress(ConnectError, RefusedError, TimeoutError):
            await self._close(self._session.timeout_s if issubclass(kind, Exception) and self.is_connected else 0)

    async def _close(self, flush_s: float | None) -> None:
        try:
            if self._unconfirmed and flush_s != 0:
                self._in_doubt = False  # of an earlier connection, which it is too late to do anything about
                async with asyncio.timeout(flush_s):
                    await self.flush()
        finally:
            self._unconfirmed = 0
            self._end_subscriptions("")
            await self._session.close()
            await self._by_priority.close()
            after_close, self._after_close = self._after_close, None
            if after_close is not None:
                await after_close()

    async def _ask(self, service: str, content: object = None, headers: Mapping[str, str] | None = None) -> Any:
        async with within(self._session.timeout_s, "no answer from the node"):
            return await self._session.ask(service, content, headers)

    def _on_break(self) -> None:
        self._in_doubt |= bool(self._unconfirmed)
        self._unconfirmed = 0
        self._by_priority.discard()
        for subscription in self._subscriptions:
            subscription._put(Gap("disconnected", 0, exact=False), "normal")

    def _on_failure(self, cause: str) -> None:
        self._by_priority.discard()
        self._end_subscriptions(cause)

    def _end_subscriptions(self, failure: str) -> None:
        while self._subscriptions:
            self._subscriptions.pop()._end(failure)


def _merge(headers: Mapping[str, str] | None, options: Options) -> dict[str, str]:
    return checked_headers(headers or {}) | as_headers(options) if headers or options else {}


def _decoder(model: Model[Any] | None, format: Format | None) -> payloads.Decoder[Any]:
    return (lambda event: event) if model is None else payloads.decoder(model, format)
