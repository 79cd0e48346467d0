"""A subscription: a bounded async iterator of events."""

import asyncio
import inspect
import logging
from collections.abc import Awaitable, Callable
from typing import Any, Generic, Self

from overlayd.client.backlog import Backlog
from overlayd.client.errors import ConnectError, TimedOutError
from overlayd.client.payloads import Decoder, InvalidEventError
from overlayd.client.values import Content, Event, Gap, Priority
from overlayd.text import printable

MAX_EVENTS = 65_536
MAX_BYTES = 64 << 20
MAX_RUNNING_HANDLERS = 1024  # async ones that `poll` has started

# Either may be an async function.
GapHandler = Callable[[Gap], object]
InvalidHandler = Callable[[InvalidEventError], object]

_logger = logging.getLogger("overlayd.client")


class Subscription(Generic[Content]):
    """The events that match a pattern, from `Mesh.subscribe`. What had arrived can be read after the close."""

    def __init__(
        self,
        pattern: str,
        backlog: Backlog,
        decode: Decoder[Content],
        on_gap: GapHandler | None,
        on_invalid: InvalidHandler | None,
    ) -> None:
        self.pattern = pattern
        self._backlog = backlog
        self._decode = decode
        self._on_gap = on_gap or self._log_gap
        self._on_invalid = on_invalid or self._log_invalid
        self._invalid = 0
        self._handlers: set[asyncio.Future[Any]] = set()
        self._arrival = asyncio.Event()
        self._unsubscribe: Callable[[], Awaitable[None]] | None = None
        self._ended = False
        self._failure = ""

    @property
    def pending(self) -> int:
        """Events and gaps that wait to be read."""
        return len(self._backlog)

    @property
    def dropped(self) -> int:
        """Events thrown away so far because this subscriber was too slow."""
        return self._backlog.dropped

    @property
    def missed(self) -> int:
        """Events, of any subject, that never reached this node while it was subscribed."""
        return self._backlog.missed

    @property
    def invalid(self) -> int:
        """Events skipped so far because they did not fit the model."""
        return self._invalid

    def poll(self) -> list[Event[Content]]:
        """Returns the events that have arrived, without waiting. An async handler is started, and not waited for."""
        return self._poll(self._start)

    async def next(self, timeout: float | None = None) -> Event[Content]:
        """Waits for one event, for at most `timeout` seconds."""
        try:
            async with asyncio.timeout(timeout):
                return await anext(self)
        except TimeoutError:
            raise TimedOutError(f"no event on {self.pattern} within {timeout} s") from None
        except StopAsyncIteration:
            raise ConnectError(f"the subscription to {self.pattern} is closed") from None

    async def close(self) -> None:
        self._end()
        unsubscribe, self._unsubscribe = self._unsubscribe, None
        if unsubscribe is not None:
            await unsubscribe()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Event[Content]:
        while self._backlog or await self._wait():
            outcome = self._take()
            if isinstance(outcome, Event):
                return outcome
            if outcome is not None:
                await asyncio.shield(self._start(outcome))  # a reader's timeout must not cut the handler short
        raise StopAsyncIteration

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *details: object) -> None:
        await self.close()

    def _poll(self, run_handler: Callable[[Awaitable[object]], object]) -> list[Event[Content]]:
        events = []
        for _ in range(self.pending):
            if len(self._handlers) >= MAX_RUNNING_HANDLERS:
                break
            outcome = self._take()
            if isinstance(outcome, Event):
                events.append(outcome)
            elif outcome is not None:
                run_handler(outcome)
        if not events and self._failure and not self._backlog:
            raise ConnectError(self._failure)
        return events

    def _take(self) -> Event[Content] | Awaitable[object] | None:
        """Takes one item. A gap or an invalid event goes to its handler, whose work is returned if it is async."""
        item = self._backlog.take()
        if item is None:
            return None
        if isinstance(item, Gap):
            handling = self._on_gap(item)
        else:
            try:
                return self._decode(item)
            except InvalidEventError as error:
                self._invalid += 1
                handling = self._on_invalid(error)
        return handling if inspect.isawaitable(handling) else None

    def _start(self, handling: Awaitable[object]) -> asyncio.Future[object]:
        task = asyncio.ensure_future(handling)
        self._handlers.add(task)
        task.add_done_callback(self._handlers.discard)
        return task

    async def _wait(self) -> bool:
        """Returns True once there is something to take, and False if there never will be."""
        while not self._backlog:
            if self._failure:
                raise ConnectError(self._failure)
            if self._ended:
                return False
            self._arrival.clear()
            await self._arrival.wait()
        return True

    def _put(self, item: Event | Gap, priority: Priority) -> None:
        if not self._ended:
            self._backlog.put(item, priority)
            self._arrival.set()

    def _end(self, failure: str = "") -> None:
        if not self._ended:
            self._ended, self._failure = True, failure
            self._arrival.set()

    def _log_gap(self, gap: Gap) -> None:
        _logger.warning("the subscription to %s %s", printable(self.pattern), printable(str(gap)))

    def _log_invalid(self, error: InvalidEventError) -> None:
        # A publisher with the wrong model could otherwise fill the log.
        if self._invalid.bit_count() == 1:
            _logger.warning("%s (%d skipped so far)", error, self._invalid)
