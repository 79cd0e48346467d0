"""An application's view of the mesh, through its nearest node."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from typing import Any, Literal, Self, Unpack, overload

from overlayd.client.backlog import Backlog
from overlayd.client.errors import ConnectError, NoRespondersError, RefusedError, TimedOutError
from overlayd.client.opening import Opening
from overlayd.client.session import DEFAULT_ADDRESS, DEFAULT_TIMEOUT_S, Access, Session, is_no_responders, read_answer
from overlayd.client.subscription import MAX_BYTES, MAX_EVENTS, GapHandler, Subscription
from overlayd.client.values import Data, Event, Gap, Options, Plan, Receipt, as_headers, is_option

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
        mesh = Mesh(Session(timeout))
        await mesh._open([address] if isinstance(address, str) else address, access)
        return mesh

    return Opening(open_mesh)


class Mesh:
    """Made by `connect` or `embed`."""

    node: str  # the name of the node at first connected to

    def __init__(self, session: Session) -> None:
        self._session = session
        self._subscriptions: set[Subscription] = set()
        self._unconfirmed = 0  # publishes that nobody waited for, since the last flush
        self._in_doubt = False  # the connection broke with some of those on their way
        self._after_close: Callable[[], Awaitable[None]] | None = None
        session.on_break, session.on_failure = self._on_break, self._end_subscriptions

    @property
    def is_connected(self) -> bool:
        return self._session.is_connected

    @overload
    async def publish(
        self,
        subject: str,
        data: Data = b"",
        *,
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
        headers: Mapping[str, str] | None = None,
        reply: str | None = None,
        receipt: bool = False,
        **options: Unpack[Options],
    ) -> Receipt | None:
        """Publishes an event, waiting while the mesh is full.

        With options it also waits for the node to take the event, so that a wrong one raises here. With `receipt` it
        waits until every receiver has the event or has been given up.
        """
        session, headers = self._session, _merge(headers, options)
        await session.until_connected()
        if not receipt and not any(map(is_option, headers)):
            self._unconfirmed += 1
            await session.publish(subject, data, reply or "", headers)
            return None
        with session.inbox() as (inbox, answer):
            headers["Overlay-Receipt" if receipt else "Overlay-Confirm"] = inbox
            await session.publish(subject, data, reply or "", headers)
            content = read_answer(await answer())
        return Receipt(tuple(content["reached"]), tuple(content["unreached"])) if receipt else None

    def subscribe(
        self,
        pattern: str,
        *,
        queue: str | None = None,
        wait: bool = True,
        max_events: int = MAX_EVENTS,
        max_bytes: int = MAX_BYTES,
        on_gap: GapHandler | None = None,
    ) -> Opening[Subscription]:
        """Subscribes to a subject, or to a pattern with `*` and `>`. Use it with `async with`, or await it.

        With `wait` it returns once every node knows, so that any event published afterwards arrives. Of the members of
        a `queue` group, one gets each event. Events beyond `max_events` or `max_bytes` unread are dropped. The reader
        calls `on_gap` on coming to a place where events are missing; by default that logs a warning.
        """

        async def open_subscription() -> Subscription:
            if max_events < 1 or max_bytes < 1:
                raise RefusedError("max_events and max_bytes must be at least 1")
            subscription = Subscription(pattern, Backlog(max_events, max_bytes), on_gap)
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

    async def request(
        self,
        subject: str,
        data: Data = b"",
        *,
        timeout: float | None = REQUEST_TIMEOUT_S,
        headers: Mapping[str, str] | None = None,
        **options: Unpack[Options],
    ) -> Event:
        """Publishes an event and returns the first reply to it."""
        session, headers = self._session, _merge(headers, options)
        async with _within(timeout, f"no reply to {subject}"):
            await session.until_connected()
            with session.inbox() as (inbox, answer):
                await self.publish(subject, data, reply=inbox, headers=headers)
                reply = await answer()
        if is_no_responders(reply):
            raise NoRespondersError(f"nobody subscribes to {subject}")
        return reply

    async def respond(self, request: Event, data: Data = b"", *, headers: Mapping[str, str] | None = None) -> None:
        if request.reply is None:
            raise RefusedError(f"this event on {request.subject} is not a request")
        await self.publish(request.reply, data, headers=headers)

    async def flush(self) -> None:
        """Returns once the node has taken all that was published. Raises if it refused some, or may not have got it."""
        session, flushed = self._session, self._unconfirmed
        try:
            await session.ask("PING")
        finally:
            in_doubt, self._in_doubt = self._in_doubt, False
        self._unconfirmed = max(0, self._unconfirmed - flushed)
        if session.refusal:
            refusal, session.refusal = session.refusal, ""
            raise RefusedError(refusal)
        if in_doubt:
            raise ConnectError("the connection broke, and events published since the last flush may not have arrived")

    async def sync(self) -> None:
        """Returns once every node knows the subscriptions made so far."""
        await self._session.ask("SYNC")

    async def plan(self, subject: str, size: int = 1000, **options: Unpack[Options]) -> Plan:
        """The tree that an event of `size` bytes would take from this node. Asking starts the search for it."""
        content = await self._ask("PLAN", {"subject": subject, "size": size}, as_headers(options))
        return Plan(*(content[name] for name in Plan.__dataclass_fields__))

    async def trace(self, subject: str | None = None, size: int = 1000, **options: Unpack[Options]) -> dict[str, Any]:
        """Times a probe down such an event's tree, or to every node. As `overlayd trace --json` prints it."""
        async with _within(self._session.timeout_s + LONGEST_TRACE_S, "no answer from the node"):
            return dict(await self._session.ask("TRACE", {"subject": subject, "size": size}, as_headers(options)))

    async def status(self) -> dict[str, Any]:
        """As `overlayd status --json` prints it."""
        return dict(await self._ask("STATUS"))

    async def peers(self) -> list[dict[str, Any]]:
        """As `overlayd peers --json` prints them."""
        return list(await self._ask("PEERS"))

    async def routes(self) -> list[dict[str, Any]]:
        """As `overlayd routes --json` prints them."""
        return list(await self._ask("ROUTES"))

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

    async def _open(self, addresses: Sequence[str], access: Access) -> None:
        if not addresses:
            raise ConnectError("no address to connect to")
        await self._session.open(addresses, access)
        try:
            self.node = (await self._ask("PING"))["node"]
        except BaseException:
            await self._session.close()
            raise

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
            after_close, self._after_close = self._after_close, None
            if after_close is not None:
                await after_close()

    async def _ask(self, service: str, content: object = None, headers: Mapping[str, str] | None = None) -> Any:
        async with _within(self._session.timeout_s, "no answer from the node"):
            return await self._session.ask(service, content, headers)

    def _on_break(self) -> None:
        self._in_doubt |= bool(self._unconfirmed)
        self._unconfirmed = 0
        for subscription in self._subscriptions:
            subscription._put(Gap("disconnected", 0, exact=False))

    def _end_subscriptions(self, failure: str) -> None:
        while self._subscriptions:
            self._subscriptions.pop()._end(failure)


def _merge(headers: Mapping[str, str] | None, options: Options) -> dict[str, str]:
    return {**(headers or {}), **as_headers(options)} if headers or options else {}


@contextlib.asynccontextmanager
async def _within(seconds: float | None, failure: str) -> AsyncIterator[None]:
    try:
        async with asyncio.timeout(seconds):
            yield
    except TimeoutError:
        raise TimedOutError(f"{failure} within {seconds:g} s") from None
