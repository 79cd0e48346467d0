"""The library without `await`, for scripts and game loops. A thread of its own keeps the connection alive."""

import asyncio
import threading
import time
from collections.abc import Awaitable, Callable, Coroutine, Mapping, Sequence
from typing import Any, Concatenate, Generic, Literal, ParamSpec, Self, TypeVar, Unpack, overload

from overlayd.client.errors import ConnectError, TimedOutError
from overlayd.client.mesh import REQUEST_TIMEOUT_S, Mesh, connect
from overlayd.client.payloads import Data, Format, Model, Value
from overlayd.client.session import DEFAULT_ADDRESS, DEFAULT_TIMEOUT_S, Access
from overlayd.client.subscription import MAX_BYTES, MAX_EVENTS, GapHandler, InvalidHandler, Subscription
from overlayd.client.values import Content, Event, Options, Receipt

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def connect_blocking(
    address: str | Sequence[str] = DEFAULT_ADDRESS, *, timeout: float = DEFAULT_TIMEOUT_S, **access: Unpack[Access]
) -> "BlockingMesh":
    """As `connect`. Any thread may use the result."""
    thread = _LoopThread()
    try:
        return BlockingMesh(thread, thread.run(lambda: connect(address, timeout=timeout, **access)))
    except BaseException:
        thread.stop()
        raise


class _LoopThread:
    """An event loop in a thread of its own, which other threads hand work to."""

    def __init__(self) -> None:
        self.is_stopped = False
        self._lock = threading.Lock()
        self._loop = asyncio.new_event_loop()
        self._stopping = asyncio.Event()
        self._thread = threading.Thread(target=self._serve, name="overlayd", daemon=True)
        self._thread.start()

    def run(self, start: Callable[[], Awaitable[Result]]) -> Result:
        async def call() -> Result:
            try:
                return await start()
            except asyncio.CancelledError:
                raise ConnectError("the connection is closed") from None

        with self._lock:
            if self.is_stopped:
                raise ConnectError("the connection is closed")
            future = asyncio.run_coroutine_threadsafe(call(), self._loop)
        try:
            return future.result()
        finally:
            future.cancel()  # after Ctrl-C

    def stop(self) -> None:
        with self._lock:
            if not self.is_stopped:
                self.is_stopped = True
                self._loop.call_soon_threadsafe(self._stopping.set)
        self._thread.join()

    def _serve(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._stopping.wait())


def _blocking(
    method: Callable[Concatenate[Mesh, Arguments], Coroutine[Any, Any, Result]],
) -> Callable[Concatenate["BlockingMesh", Arguments], Result]:
    def twin(self: "BlockingMesh", /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return self._thread.run(lambda: method(self._mesh, *args, **kwargs))

    twin.__name__, twin.__doc__ = method.__name__, method.__doc__
    return twin


class BlockingMesh:
    """A connection to the mesh, made by `connect_blocking`. Each method does what that of `Mesh` does."""

    def __init__(self, thread: _LoopThread, mesh: Mesh) -> None:
        self._thread = thread
        self._mesh = mesh

    respond = _blocking(Mesh.respond)
    flush = _blocking(Mesh.flush)
    sync = _blocking(Mesh.sync)
    plan = _blocking(Mesh.plan)
    trace = _blocking(Mesh.trace)
    status = _blocking(Mesh.status)
    peers = _blocking(Mesh.peers)
    routes = _blocking(Mesh.routes)

    @property
    def node(self) -> str:
        return self._mesh.node

    @property
    def is_connected(self) -> bool:
        return self._mesh.is_connected

    @overload
    def publish(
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
    def publish(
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

    def publish(self, subject: str, data: Data = b"", **keywords: Any) -> Receipt | None:
        receipt: Receipt | None = self._thread.run(lambda: self._mesh.publish(subject, data, **keywords))
        return receipt

    @overload
    def request(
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
    def request(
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

    def request(self, subject: str, data: Data = b"", **keywords: Any) -> Event[Any]:
        return self._thread.run(lambda: self._mesh.request(subject, data, **keywords))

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
    ) -> "BlockingSubscription[bytes]": ...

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
    ) -> "BlockingSubscription[Value]": ...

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
    ) -> "BlockingSubscription[Any]":
        typing: dict[str, Any] = {"model": model, "format": format, "on_invalid": on_invalid}
        opening = self._mesh.subscribe(
            pattern, queue=queue, wait=wait, max_events=max_events, max_bytes=max_bytes, on_gap=on_gap, **typing
        )
        return BlockingSubscription(self._thread, self._thread.run(lambda: opening))

    def close(self) -> None:
        self.__exit__(None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        try:
            if not self._thread.is_stopped:
                self._thread.run(lambda: self._mesh.__aexit__(kind))
        finally:
            self._thread.stop()


class BlockingSubscription(Generic[Content]):
    """An iterator of events. `on_gap` and `on_invalid` run in the thread that reads."""

    def __init__(self, thread: _LoopThread, subscription: Subscription[Content]) -> None:
        self.pattern = subscription.pattern
        self._thread = thread
        self._subscription = subscription

    @property
    def pending(self) -> int:
        return self._subscription.pending

    @property
    def dropped(self) -> int:
        return self._subscription.dropped

    @property
    def missed(self) -> int:
        return self._subscription.missed

    @property
    def invalid(self) -> int:
        return self._subscription.invalid

    def poll(self) -> list[Event[Content]]:
        """Returns the events that have arrived, without waiting. Call it once a frame."""
        return self._subscription._poll(_run_here)

    def next(self, timeout: float | None = None) -> Event[Content]:
        """Waits for one event, for at most `timeout` seconds."""
        try:
            event = self._next(None if timeout is None else time.monotonic() + timeout)
        except TimeoutError:
            raise TimedOutError(f"no event on {self.pattern} within {timeout} s") from None
        if event is None:
            raise ConnectError(f"the subscription to {self.pattern} is closed")
        return event

    def close(self) -> None:
        if not self._thread.is_stopped:
            self._thread.run(self._subscription.close)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Event[Content]:
        if (event := self._next(None)) is None:
            raise StopIteration
        return event

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def _next(self, deadline: float | None) -> Event[Content] | None:
        async def wait() -> bool:
            async with asyncio.timeout(None if deadline is None else deadline - time.monotonic()):
                return await self._subscription._wait()

        while self.pending or (not self._thread.is_stopped and self._thread.run(wait)):
            outcome = self._subscription._take()
            if isinstance(outcome, Event):
                return outcome
            if outcome is not None:
                _run_here(outcome)
        return None


def _run_here(handling: Awaitable[object]) -> None:
    """Runs an async handler in the reading thread, where it is free to call the blocking methods."""

    async def handle() -> None:
        await handling

    asyncio.run(handle())
