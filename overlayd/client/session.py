"""The connection to a node, which outlives its breaks. This is the only module that knows nats-py."""

import asyncio
import contextlib
import itertools
import json
import logging
import os
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol, TypedDict

import nats.errors
from nats.aio.client import Client
from nats.aio.msg import Msg

from overlayd.client.errors import ConnectError, RefusedError, TimedOutError
from overlayd.client.messages import check_pattern, check_subjects, header_block_size, read_answer, read_item
from overlayd.client.values import Event, Gap, Priority
from overlayd.errors import OverlaydError
from overlayd.text import printable, quoted

DEFAULT_ADDRESS = "127.0.0.1:4222"
DEFAULT_TIMEOUT_S = 10.0
RECONNECT_PAUSE_S = 0.2
PING_INTERVAL_S = 20
GREETING_S = 1.0  # a node that is silent for this long may be waiting for TLS to start
CLOSE_S = 1.0  # for what was not flushed: a node that does not read would hold it up for ever
MAX_UNSENT_BYTES = 2 << 20  # beyond this, a publish waits for the socket
_ROOM_POLL_S = 0.002

# On a closed socket uvloop raises RuntimeError, and asyncio's TLS AttributeError.
_WRITE_ERRORS = (OSError, RuntimeError, AttributeError)
_CONFIRMATION = "confirm"  # ends the subjects on which the node confirms or refuses a publish
_TLS_FIRST_HINT = "; is that the node's client port? One run with --tls-first answers only clients that use TLS"
_logger = logging.getLogger("overlayd.client")


class Access(TypedDict, total=False):
    """The credentials and the TLS settings of a connection."""

    token: str | None
    user: str | None
    password: str | None
    tls: ssl.SSLContext | None
    tls_first: bool | None  # start TLS before the node's greeting; None finds out
    name: str | None  # of this client, in the node's log


class Listener(Protocol):
    """Hears what becomes of a session's connection."""

    def _on_break(self) -> None:
        """The connection is lost, and is being made again."""

    def _on_failure(self, cause: str) -> None:
        """The node has ended the connection for good."""


class Session:
    """One connection to a node. Without a listener it ends at its first break, instead of reconnecting."""

    def __init__(self, timeout_s: float, listener: Listener | None) -> None:
        self.node = ""  # the name of the node that it is, or last was, connected to
        self.timeout_s = timeout_s
        self._listener = listener
        self._nats = Client()
        self._access = Access()
        self._inbox = self._nats.new_inbox()
        self._numbers = itertools.count()
        self._awaited: dict[str, asyncio.Future[Event | None]] = {}
        self._settled = asyncio.Event()  # set while connected, and once closed
        self._where = ""
        self._attempts_left = 0
        self._closed_because = ""
        self._refusal = ""  # of a publish that nobody waited for

    @property
    def is_connected(self) -> bool:
        return self._settled.is_set() and not self._closed_because

    async def open(self, addresses: Sequence[str], access: Access) -> None:
        self._access = _checked(access, addresses)
        if self._access.get("tls"):
            logging.getLogger("asyncio").addFilter(_is_no_false_alarm)
        self._where = printable(", ".join(address.rpartition("@")[2] for address in addresses))
        try:
            await self._connect_either_way(addresses)
            self._settled.set()
            # After a break, subscriptions are made again in this order, so no event comes without its source.
            await self.subscribe("$OVERLAY.EXTRAS", "", lambda item, priority: None)
            await self.subscribe(f"{self._inbox}.*", "", self._on_answer)
            await self._learn_name()
        except BaseException as error:
            await self.close()
            if isinstance(error, nats.errors.Error | _GaveUp):
                cause = error.cause if isinstance(error, _GaveUp) else error
                hint = _TLS_FIRST_HINT * (isinstance(cause, TimeoutError) and not self._access.get("tls"))
                raise ConnectError(f"cannot connect to {self._where}: {_explain(cause)}{hint}") from None
            raise

    async def open_sibling(self) -> "Session":
        """A further connection to the node of this one."""
        if (url := self._nats.connected_url) is None:
            raise ConnectError(f"lost the connection to {self._where}")
        sibling = Session(self.timeout_s, None)
        await sibling.open([url.geturl()], self._access)
        return sibling

    async def _connect_either_way(self, addresses: Sequence[str]) -> None:
        """Most nodes greet and then start TLS, but one run with --tls-first waits silently for TLS to start."""
        if (told := self._access.get("tls_first")) is not None or not self._access.get("tls"):
            await self._connect(addresses, tls_first=bool(told))
            return
        greeting = asyncio.timeout(min(GREETING_S, self.timeout_s / 2))
        try:
            async with greeting:
                await self._connect(addresses, tls_first=False)
        except (TimeoutError, _GaveUp, nats.errors.Error):
            # On Python 3.11 `wait_for` can swallow the cancellation. The attempt then goes on until the node hangs up.
            if not greeting.expired():
                raise
            try:
                await self._connect(addresses, tls_first=True)
            except _GaveUp as failure:
                if not _was_greeted_in_plain_text(failure.cause):
                    raise
                await self._connect(addresses, tls_first=False)  # it does greet, and was only slow to

    async def _connect(self, addresses: Sequence[str], *, tls_first: bool) -> None:
        await self._close_socket()
        self._nats, self._attempts_left, access = Client(), len(addresses), self._access
        access["tls_first"] = tls_first
        await self._nats.connect(
            list(addresses),
            token=access.get("token"),
            user=access.get("user"),
            password=access.get("password"),
            name=access.get("name"),
            tls=access.get("tls"),
            tls_handshake_first=tls_first,
            dont_randomize=True,
            allow_reconnect=self._listener is not None,
            connect_timeout=self.timeout_s,  # type: ignore[arg-type]  # nats-py asks for ints, and takes floats
            reconnect_time_wait=RECONNECT_PAUSE_S,  # type: ignore[arg-type]
            max_reconnect_attempts=-1,
            pending_size=MAX_UNSENT_BYTES,
            ping_interval=PING_INTERVAL_S,
            # A node that holds this client's publishes may not answer its pings, and is not dead for that.
            max_outstanding_pings=6,
            error_cb=self._on_error,
            disconnected_cb=self._on_disconnected,
            reconnected_cb=self._on_reconnected,
            closed_cb=self._on_closed,
        )
        self._attempts_left = 0

    async def close(self) -> None:
        self._shut("the connection is closed")
        await self._close_socket()

    async def _close_socket(self) -> None:
        if not self._nats.is_connected:
            self._nats._pending_data_size = 0  # or nats-py would write it to the dead socket, and stop half closed
        try:
            await asyncio.wait_for(self._nats.close(), CLOSE_S)
        except _WRITE_ERRORS:  # nats-py then leaves its socket open
            if self._nats._transport is not None:
                self._nats._transport.close()  # type: ignore[no-untyped-call]

    async def subscribe(
        self, pattern: str, queue: str, on_item: Callable[[Event | Gap, Priority], None]
    ) -> Callable[[], Awaitable[None]]:
        """Returns the way to end the subscription."""

        async def on_message(message: Msg) -> None:
            on_item(*read_item(message.subject, message.data, message.reply, message.headers or {}))

        async def unsubscribe() -> None:
            with contextlib.suppress(nats.errors.Error):
                await subscription.unsubscribe()

        check_pattern(pattern, queue)
        await self.until_connected()
        try:
            # The caller keeps the bounds, since it must know where in the stream it drops.
            subscription = await self._nats.subscribe(
                pattern, queue, on_message, pending_msgs_limit=0, pending_bytes_limit=0
            )
        except nats.errors.Error as error:
            raise RefusedError(f"cannot subscribe to {quoted(pattern + ' ' + queue)}: {_explain(error)}") from None
        return unsubscribe

    async def publish(
        self, subject: str, payload: bytes, reply: str = "", headers: Mapping[str, str] | None = None
    ) -> None:
        """The caller has awaited `until_connected`."""
        check_subjects(subject, reply)
        size = len(payload) + (header_block_size(headers) if headers else 0)
        if size > self._nats.max_payload:
            raise RefusedError(f"the event has {size} bytes, and the node takes at most {self._nats.max_payload}")
        task = asyncio.current_task()
        cancellations = task.cancelling() if task else 0
        try:
            await self._nats.publish(subject, payload, reply, dict(headers) if headers else None)
        except (nats.errors.Error, *_WRITE_ERRORS) as error:
            raise ConnectError(f"cannot publish to {self._where}: {_explain(error)}") from None
        if task and task.cancelling() > cancellations:
            raise asyncio.CancelledError  # nats-py swallows it while waiting for room

    async def until_connected(self) -> None:
        if not self._settled.is_set():
            try:
                await asyncio.wait_for(self._settled.wait(), self.timeout_s)
            except TimeoutError:
                raise ConnectError(f"lost the connection to {self._where}, and it is not back yet") from None
        if self._closed_because:
            raise ConnectError(self._closed_because)

    async def until_room(self) -> None:
        """nats-py buffers an event first and waits afterwards, so callers that give up waiting must ask beforehand."""
        while self.is_connected and max(self._nats.pending_data_size, self._bytes_in_transport()) > MAX_UNSENT_BYTES:
            await asyncio.sleep(_ROOM_POLL_S)

    def _bytes_in_transport(self) -> int:
        """nats-py uses `writelines`, which never pauses the writer in early releases of Python 3.12 and 3.13."""
        writer = getattr(self._nats._transport, "_io_writer", None)
        return 0 if writer is None or writer.is_closing() else int(writer.transport.get_write_buffer_size())

    def take_refusal(self) -> str:
        """The cause of the first refusal that nobody waited for since the last call, if there was one."""
        refusal, self._refusal = self._refusal, ""
        return refusal

    @contextlib.contextmanager
    def inbox(self, *, for_confirmation: bool = False) -> Iterator[tuple[str, Callable[[], Awaitable[Event]]]]:
        """A subject for one answer, and the way to wait for it."""
        subject = f"{self._inbox}.{next(self._numbers)}{_CONFIRMATION * for_confirmation}"
        future: asyncio.Future[Event | None] = asyncio.get_running_loop().create_future()
        self._awaited[subject] = future

        async def answer() -> Event:
            if (event := await future) is None:
                raise ConnectError(self._closed_because or f"lost the connection to {self._where} before the answer")
            return event

        try:
            yield subject, answer
        finally:
            del self._awaited[subject]

    async def ask(self, service: str, content: object = None, headers: Mapping[str, str] | None = None) -> Any:
        """Has the node answer one of its `$OVERLAY.` subjects."""
        await self.until_connected()
        return await self._ask_now(service, content, headers)

    async def _ask_now(self, service: str, content: object = None, headers: Mapping[str, str] | None = None) -> Any:
        payload = b"" if content is None else json.dumps(content).encode()
        with self.inbox() as (subject, answer):
            await self.publish(f"$OVERLAY.{service}", payload, subject, headers)
            return read_answer(await answer())

    async def _learn_name(self) -> None:
        async with within(self.timeout_s, "no answer from the node"):
            try:
                self.node = (await self._ask_now("PING"))["node"]
            except ConnectError as error:
                raise ConnectError(f"cannot connect to {self._where}: {error}") from None

    def _on_answer(self, item: Event | Gap, priority: Priority) -> None:
        if isinstance(item, Gap):
            return
        if (future := self._awaited.get(item.subject)) and not future.done():
            future.set_result(item)
        elif item.subject.endswith(_CONFIRMATION) and not item.source:  # its publisher has stopped waiting
            try:
                read_answer(item)
            except RefusedError as error:
                self._refusal = self._refusal or str(error)

    async def _on_error(self, error: Exception) -> None:
        if self._attempts_left:
            # nats-py would try for ever, but the first connection is to fail at once.
            self._attempts_left -= 1
            if not self._attempts_left:
                raise _GaveUp(error)
        elif "permissions violation" in str(error):
            cause = _explain(error).replace("permissions violation for", "the node refused a")
            self._refusal = self._refusal or cause
            _logger.info("%s", cause)
        else:
            _logger.debug("%s: %s", self._where, _explain(error))

    async def _on_disconnected(self) -> None:
        if self._listener and self.is_connected and not self._nats.is_closed:
            _logger.info("lost the connection to %s; reconnecting", self._where)
            self._settled.clear()
            self._give_up_answers()
            self._listener._on_break()

    async def _on_reconnected(self) -> None:
        with contextlib.suppress(OverlaydError):  # if the connection is broken again, nats-py goes on trying
            await self._learn_name()
        _logger.info("connected to %s again, at the node %s", self._where, printable(self.node))
        self._settled.set()

    async def _on_closed(self) -> None:
        was_open = self._settled.is_set() or self.node  # not just an attempt that `open` gave up
        if was_open and not self._closed_because:
            self._shut(f"{self._where} closed the connection: {_explain(self._nats.last_error)}")
            if self._listener:
                self._listener._on_failure(self._closed_because)

    def _shut(self, cause: str) -> None:
        self._closed_because = self._closed_because or cause
        self._settled.set()
        self._give_up_answers()

    def _give_up_answers(self) -> None:
        for future in self._awaited.values():
            if not future.done():
                future.set_result(None)


class _GaveUp(Exception):
    """Ends nats-py's attempts to connect, being of a kind that it does not catch."""

    def __init__(self, cause: Exception) -> None:
        super().__init__(cause)
        self.cause = cause


def _is_no_false_alarm(record: logging.LogRecord) -> bool:
    """nats-py never tells asyncio's streams that they run over TLS, and so they warn at each connection's end."""
    return record.msg != "returning true from eof_received() has no effect when using ssl"


def _checked(access: Access, addresses: Sequence[str]) -> Access:
    """A copy with a TLS context, if TLS was asked for in any way."""
    if unknown := access.keys() - Access.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {unknown.pop()!r}")
    if (tls := access.get("tls")) and not isinstance(tls, ssl.SSLContext):
        raise TypeError(f"tls must be an ssl.SSLContext, such as ssl.create_default_context(), not {tls!r}")
    if not addresses:
        raise ConnectError("no address to connect to")
    if not tls and (access.get("tls_first") or any(address.lower().startswith("tls://") for address in addresses)):
        return access | {"tls": ssl.create_default_context()}
    return access.copy()


@contextlib.asynccontextmanager
async def within(seconds: float | None, failure: str) -> AsyncIterator[None]:
    try:
        async with asyncio.timeout(seconds):
            yield
    except TimeoutError:
        raise TimedOutError(f"{failure} within {seconds:g} s") from None


def _was_greeted_in_plain_text(error: BaseException | None) -> bool:
    return isinstance(error, ssl.SSLError) and error.reason in ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE")


def _explain(error: BaseException | None) -> str:
    if isinstance(error, ConnectionRefusedError):
        return "nothing listens there; is `overlayd run` running, with --clients at that address?"
    if isinstance(error, nats.errors.SecureConnWantedError) or _was_greeted_in_plain_text(error):
        return (
            "TLS was asked for, and the node does not offer it (--tls-cert), or not before its greeting (--tls-first)"
        )
    if isinstance(error, TimeoutError):
        return "no answer"
    if isinstance(error, OSError) and not isinstance(error, ssl.SSLError) and (error.errno or 0) > 0:
        return os.strerror(error.errno or 0)
    if isinstance(error, ConnectionResetError):
        return "the node closed the connection"
    text = str(error or "").removeprefix("nats: ").strip("'") or "no cause given"
    hint = "; check the token, or the user and password" if text.lower() == "authorization violation" else ""
    return printable(text) + hint
