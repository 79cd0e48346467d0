"""A subscription: a bounded async iterator of events."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from typing import Self

from overlayd.client.backlog import Backlog
from overlayd.client.errors import ConnectError, TimedOutError
from overlayd.client.values import Event, Gap
from overlayd.text import printable

MAX_EVENTS = 65_536
MAX_BYTES = 64 << 20

GapHandler = Callable[[Gap], object]

_logger = logging.getLogger("overlayd.client")


class Subscription:
    """Made by `Mesh.subscribe`. After it is closed, what had arrived can still be read."""

    def __init__(self, pattern: str, backlog: Backlog, on_gap: GapHandler | None) -> None:
        self.pattern = pattern
        self._backlog = backlog
        self._on_gap = on_gap or self._log_gap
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

    def poll(self) -> list[Event]:
        """Returns the events that have arrived, without waiting."""
        events = [event for _ in range(self.pending) if (event := self._take()) is not None]
        if not events and self._failure:
            raise ConnectError(self._failure)
        return events

    async def next(self, timeout: float | None = None) -> Event:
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

    async def __anext__(self) -> Event:
        while (event := self._take()) is None:
            if not await self._wait():
                raise StopAsyncIteration
        return event

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *details: object) -> None:
        await self.close()

    def _take(self) -> Event | None:
        while isinstance(item := self._backlog.take(), Gap):
            self._on_gap(item)
        return item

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

    def _put(self, item: Event | Gap) -> None:
        if not self._ended:
            self._backlog.put(item)
            self._arrival.set()

    def _end(self, failure: str = "") -> None:
        if not self._ended:
            self._ended, self._failure = True, failure
            self._arrival.set()

    def _log_gap(self, gap: Gap) -> None:
        _logger.warning("the subscription to %s %s", printable(self.pattern), printable(str(gap)))
