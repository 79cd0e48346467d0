"""The connection to a node, which outlives its breaks. This is the only module that knows nats-py."""

import asyncio
import contextlib
import itertools
import json
import logging
import os
import re
import ssl
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from typing import Any, TypedDict

import nats.errors
from nats.aio.client import Client
from nats.aio.msg import Msg

from overlayd.client.errors import ConnectError, RefusedError
from overlayd.client.values import Data, Event, Gap, is_option
from overlayd.text import printable, quoted
from overlayd.wire.subjects import is_pattern, is_subject

DEFAULT_ADDRESS = "127.0.0.1:4222"
DEFAULT_TIMEOUT_S = 10.0
RECONNECT_PAUSE_S = 0.2
PING_INTERVAL_S = 20
CLOSE_S = 1.0  # for what was not flushed: a node that does not read would hold it up for ever
# The node's limit is 4096 bytes for a whole line, which also holds a verb and two numbers.
MAX_NAMES_BYTES = 4064

# On a closed socket uvloop raises RuntimeError, and asyncio's TLS AttributeError.
_WRITE_ERRORS = (OSError, RuntimeError, AttributeError)
_is_header_name = re.compile(r"[!#$%&'*+\-.^_`|~0-9A-Za-z]+").fullmatch
_logger = logging.getLogger("overlayd.client")


class Access(TypedDict, total=False):
    """How to get in."""

    token: str | None
    user: str | None
    password: str | None
    tls: ssl.SSLContext | None
    name: str | None  # of this client, in the node's log


class Session:
    def __init__(self, timeout_s: float) -> None:
        self.on_break: Callable[[], None] = lambda: None
        self.on_failure: Callable[[str], None] = lambda cause: None
        self.refusal = ""  # of a publish that nobody waited for
        self.timeout_s = timeout_s
        self._nats = Client()
        self._inbox = self._nats.new_inbox()
        self._numbers = itertools.count()
        self._awaited: dict[str, asyncio.Future[Event | None]] = {}
        self._settled = asyncio.Event()  # set while connected, and once closed
        self._where = ""
        self._attempts_left = 0
        self._closed_because = ""

    @property
    def is_connected(self) -> bool:
        return self._settled.is_set() and not self._closed_because

    async def open(self, addresses: Sequence[str], access: Access) -> None:
        if unknown := access.keys() - Access.__annotations__.keys():
            raise TypeError(f"unexpected keyword argument {unknown.pop()!r}")
        self._where = printable(", ".join(address.rpartition("@")[2] for address in addresses))
        self._attempts_left = len(addresses)
        try:
            await self._nats.connect(
                list(addresses),
                **access,
                dont_randomize=True,
                connect_timeout=self.timeout_s,  # type: ignore[arg-type]  # nats-py asks for ints, and takes floats
                reconnect_time_wait=RECONNECT_PAUSE_S,  # type: ignore[arg-type]
                max_reconnect_attempts=-1,
                ping_interval=PING_INTERVAL_S,
                # A node that holds this client's publishes cannot answer its pings, and is not dead for that.
                max_outstanding_pings=6,
                error_cb=self._on_error,
                disconnected_cb=self._on_disconnected,
                reconnected_cb=self._on_reconnected,
                closed_cb=self._on_closed,
            )
            self._attempts_left = 0
            self._settled.set()
            # After a break, subscriptions are made again in this order, so no event comes without its source.
            await self.subscribe("$OVERLAY.EXTRAS", "", lambda item: None)
            await self.subscribe(f"{self._inbox}.*", "", self._on_answer)
        except BaseException as error:
            await self.close()
            if isinstance(error, nats.errors.Error):
                raise ConnectError(f"cannot connect to {self._where}: {_explain(error)}") from None
            if isinstance(error, _GaveUp):
                raise ConnectError(f"cannot connect to {self._where}: {error}") from None
            raise

    async def close(self) -> None:
        self._shut("the connection is closed")
        if not self._nats.is_connected:
            self._nats._pending_data_size = 0  # or nats-py would write it to the dead socket, and stop half closed
        try:
            await asyncio.wait_for(self._nats.close(), CLOSE_S)
        except _WRITE_ERRORS:  # nats-py then leaves its socket open
            if self._nats._transport is not None:
                self._nats._transport.close()  # type: ignore[no-untyped-call]

    async def subscribe(
        self, pattern: str, queue: str, on_item: Callable[[Event | Gap], None]
    ) -> Callable[[], Awaitable[None]]:
        """Returns the way to end the subscription."""

        async def on_message(message: Msg) -> None:
            on_item(_read(message))

        async def unsubscribe() -> None:
            with contextlib.suppress(nats.errors.Error):
                await subscription.unsubscribe()

        if not is_pattern(_encode(pattern)) or len(_encode(pattern + queue)) > MAX_NAMES_BYTES:
            raise RefusedError(f"{quoted(pattern)} is not a subject or pattern such as prices.*")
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
        self, subject: str, data: Data, reply: str = "", headers: Mapping[str, str] | None = None
    ) -> None:
        """The caller has awaited `until_connected`."""
        payload = _encode(data) if isinstance(data, str) else bytes(memoryview(data))
        _check_subjects(subject, reply)
        size = len(payload) + (_block_size(headers) if headers else 0)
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

    @contextlib.contextmanager
    def inbox(self) -> Iterator[tuple[str, Callable[[], Awaitable[Event]]]]:
        """A subject for one answer, and the way to wait for it."""
        subject = f"{self._inbox}.{next(self._numbers)}"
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
        with self.inbox() as (subject, answer):
            await self.publish(f"$OVERLAY.{service}", b"" if content is None else json.dumps(content), subject, headers)
            return read_answer(await answer())

    def _on_answer(self, item: Event | Gap) -> None:
        if isinstance(item, Event) and (future := self._awaited.get(item.subject)) and not future.done():
            future.set_result(item)

    async def _on_error(self, error: Exception) -> None:
        if self._attempts_left:
            # nats-py would try for ever, but the first connection is to fail at once.
            self._attempts_left -= 1
            if not self._attempts_left:
                raise _GaveUp(_explain(error))
        elif "permissions violation" in str(error):
            cause = _explain(error).replace("permissions violation for", "the node refused a")
            self.refusal = self.refusal or cause
            _logger.info("%s", cause)
        else:
            _logger.debug("%s: %s", self._where, _explain(error))

    async def _on_disconnected(self) -> None:
        if self.is_connected and not self._nats.is_closed:
            _logger.info("lost the connection to %s; reconnecting", self._where)
            self._settled.clear()
            self._give_up_answers()
            self.on_break()

    async def _on_reconnected(self) -> None:
        _logger.info("connected to %s again", self._where)
        self._settled.set()

    async def _on_closed(self) -> None:
        if not self._closed_because:
            self._shut(f"{self._where} closed the connection: {_explain(self._nats.last_error)}")
            self.on_failure(self._closed_because)

    def _shut(self, cause: str) -> None:
        self._closed_because = self._closed_because or cause
        self._settled.set()
        self._give_up_answers()

    def _give_up_answers(self) -> None:
        for future in self._awaited.values():
            if not future.done():
                future.set_result(None)


class _GaveUp(Exception):
    """Of a kind that nats-py does not catch."""


def read_answer(event: Event) -> Any:
    """The content of an answer from the node itself."""
    if is_no_responders(event):
        raise ConnectError("the server is not an overlayd node")
    content = json.loads(event.data)
    if isinstance(content, dict) and "error" in content:
        raise RefusedError(content["error"])
    return content


def is_no_responders(event: Event) -> bool:
    return not event.source and event.headers.get("Status") == "503"


def _read(message: Msg) -> Event | Gap:
    headers = message.headers or {}
    source = headers.pop("Overlay-Source", "")
    if "Overlay-Gap" not in headers:
        return Event(message.subject, message.data, source, message.reply or None, headers)
    missed = headers["Overlay-Missed"]
    return Gap(
        "slow" if headers["Overlay-Gap"] == "slow" else "lost",
        int(missed.rstrip("+")),
        missed.isdigit(),
        source or None,
    )


def _encode(text: str) -> bytes:
    try:
        return text.encode()
    except UnicodeEncodeError:
        raise RefusedError(f"{quoted(text)} is not valid text") from None


def _check_subjects(subject: str, reply: str) -> None:
    for text in (subject, reply) if reply else (subject,):
        if not is_subject(_encode(text)):
            raise RefusedError(f"{quoted(text)} is not a subject: it needs tokens between dots, no space, no wildcard")
    if len(_encode(subject + reply)) > MAX_NAMES_BYTES:
        raise RefusedError(f"a subject and its reply subject can have at most {MAX_NAMES_BYTES} bytes")


def _block_size(headers: Mapping[str, str]) -> int:
    """Of the headers that travel with the event."""
    size = 0
    for name, value in headers.items():
        if not _is_header_name(name) or "\r" in value or "\n" in value:
            raise RefusedError(f"{quoted(f'{name}: {value}')} is not a header")
        line = _encode(f"{name}: {value.strip()}\r\n")
        size += 0 if is_option(name) else len(line)
    return size and size + len(b"NATS/1.0\r\n\r\n")


def _explain(error: BaseException | None) -> str:
    if isinstance(error, ConnectionRefusedError):
        return "nothing listens there; is `overlayd run` running?"
    if isinstance(error, TimeoutError):
        return "no answer"
    if isinstance(error, OSError) and not isinstance(error, ssl.SSLError) and (error.errno or 0) > 0:
        return os.strerror(error.errno or 0)
    text = str(error or "").removeprefix("nats: ").strip("'") or "no cause given"
    hint = "; check the token, or the user and password" if text.lower() == "authorization violation" else ""
    return printable(text) + hint
