"""Keeps the addresses behind --join and --peer current.

A look-up can hang for minutes and cannot be cancelled, so each runs in a daemon thread of its own: an executor's
threads would hold up the process's exit.
"""

import asyncio
import contextlib
import socket
import threading
from collections.abc import Callable, Sequence

from overlayd.daemon.endpoints import Endpoint
from overlayd.daemon.logs import report
from overlayd.node.api import Address

FIRST_PAUSE_S = 0.25  # between look-ups of a name; it doubles while the answer stays the same
LONGEST_PAUSE_S = 10.0
LONGEST_UNANSWERED_PAUSE_S = 2.0
PATIENCE_S = 5.0  # then another look-up starts beside the one that hangs
MAX_HANGING = 3  # look-ups of one name
MAX_ADDRESSES = 64  # of one name


class Resolver:
    """Calls `on_change(joins, peers, unresolved)` at the start and whenever an answer changes."""

    def __init__(
        self,
        joins: Sequence[Endpoint],
        peers: Sequence[Endpoint],
        can_reach: Callable[[Endpoint], bool],
        on_change: Callable[[list[Address], list[Address], bool], None],
    ) -> None:
        self._joins, self._peers = joins, peers
        self._can_reach = can_reach
        self._on_change = on_change
        self._answers: dict[str, list[str]] = {target.host: [] for target in (*joins, *peers)}
        self._tasks: list[asyncio.Task[None]] = []

    def start(self) -> None:
        for host in self._answers:
            if not Endpoint(host, 0).is_numeric:
                self._tasks.append(asyncio.create_task(self._follow(host)))
            else:
                self._answers[host] = self._usable(host, [host])
        self._announce()

    def stop(self) -> None:
        for task in self._tasks:
            task.cancel()

    async def _follow(self, host: str) -> None:
        pause_s = FIRST_PAUSE_S
        running: set[asyncio.Future[list[str] | Exception]] = set()
        while True:
            if len(running) < MAX_HANGING:
                running.add(_look_up_in_thread(host))
            done, running = await asyncio.wait(running, timeout=PATIENCE_S, return_when=asyncio.FIRST_COMPLETED)
            if not done:
                report("warning", "resolve", f"looking up {host} takes over {PATIENCE_S:g} s: check this host's DNS")
                continue
            if self._take(host, done.pop().result()):
                pause_s = FIRST_PAUSE_S
            await asyncio.sleep(pause_s)
            pause_s = min(2 * pause_s, LONGEST_PAUSE_S if self._answers[host] else LONGEST_UNANSWERED_PAUSE_S)

    def _take(self, host: str, answer: list[str] | Exception) -> bool:
        """Says whether anything changed. The last good answer outlives a failure of the DNS."""
        if isinstance(answer, Exception):
            report("warning", "resolve", f"cannot look up {host}, and will keep trying: {answer}")
            return False
        usable = self._usable(host, answer)
        if not usable or usable == self._answers[host]:
            return False
        self._answers[host] = usable
        self._announce()
        return True

    def _usable(self, host: str, answer: list[str]) -> list[str]:
        usable = sorted({found for found in answer if self._can_reach(Endpoint(found, 0))})[:MAX_ADDRESSES]
        if not usable:
            report("warning", "resolve", f"{host} cannot be reached from the --listen address, or without a key")
        return usable

    def _announce(self) -> None:
        joins, peers = (
            list(dict.fromkeys((found, port) for host, port in targets for found in self._answers[host]))
            for targets in (self._joins, self._peers)
        )
        self._on_change(joins, peers, not all(self._answers.values()))


def _look_up_in_thread(host: str) -> asyncio.Future[list[str] | Exception]:
    loop = asyncio.get_running_loop()
    future: asyncio.Future[list[str] | Exception] = loop.create_future()

    def look_up() -> None:
        answer: list[str] | Exception
        try:
            answer = [str(found[4][0]) for found in socket.getaddrinfo(host, None, type=socket.SOCK_DGRAM)]
        except (OSError, UnicodeError) as error:
            answer = error
        with contextlib.suppress(RuntimeError):  # the loop has closed meanwhile
            loop.call_soon_threadsafe(future.set_result, answer)

    threading.Thread(target=look_up, name=f"resolve {host}", daemon=True).start()
    return future
