"""Keeps the priorities apart on their way to the node.

A TCP connection delivers in order, so an urgent event could never pass the bulk ones in its buffers. Urgent and bulk
events therefore each get a connection of their own, to the same node, when they are first used.
"""

import asyncio
import contextlib

from overlayd.client.errors import ConnectError
from overlayd.client.session import Session
from overlayd.client.values import Priority


class PrioritySessions:
    """Hands out the connection for a priority. Normal events, subscriptions and questions share the main one."""

    def __init__(self, main: Session) -> None:
        self._main = main
        self._openings: dict[Priority, asyncio.Task[Session]] = {}
        self._closings: set[asyncio.Task[None]] = set()

    async def get(self, priority: Priority) -> Session:
        """Waits until it is connected."""
        await self._main.until_connected()
        if priority == "normal":
            return self._main
        opening = self._openings.get(priority)
        if opening is None or (opening.done() and not _is_connected(opening)):
            opening = self._openings[priority] = asyncio.create_task(self._main.open_sibling())
        if not opening.done():
            await asyncio.wait([opening])  # which goes on even if this caller gives up
        if opening.cancelled():
            raise ConnectError("the connection ended before the event could be sent")
        return opening.result()

    def opened(self) -> list[Session]:
        return [opening.result() for opening in self._openings.values() if _is_connected(opening)]

    def discard(self) -> None:
        """Ends the extra connections, since the main one may come back to another node."""
        while self._openings:
            _, opening = self._openings.popitem()
            opening.cancel()
            closing = asyncio.create_task(_close(opening))
            self._closings.add(closing)
            closing.add_done_callback(self._closings.discard)

    async def close(self) -> None:
        self.discard()
        await asyncio.gather(*self._closings)


def _is_connected(opening: asyncio.Task[Session]) -> bool:
    return opening.done() and not opening.cancelled() and not opening.exception() and opening.result().is_connected


async def _close(opening: asyncio.Task[Session]) -> None:
    await asyncio.wait([opening])
    if not opening.cancelled():
        with contextlib.suppress(ConnectError):
            await opening.result().close()
