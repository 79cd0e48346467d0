"""Answers the questions of the dashboard's page, whose files are in page/. Nothing runs here while no page is open."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any

from overlayd.daemon.admin import tracing
from overlayd.daemon.admin.services import options_for
from overlayd.daemon.config.publish_policy import choose
from overlayd.daemon.net.driver import now_us
from overlayd.daemon.units import parse_size
from overlayd.errors import OverlaydError
from overlayd.node.api import Options
from overlayd.node.diagnostics import snapshot

if TYPE_CHECKING:
    from overlayd.daemon.server import Daemon

PICTURE_LASTS_US = 500_000  # so that many pages cost little more than one
FIRST_ANSWER_US = 1_000_000
_POLL_S = 0.02

Asked = dict[str, str]


class Dashboard:
    def __init__(self, daemon: "Daemon") -> None:
        self.questions: dict[str, Callable[[Asked], Awaitable[object]]] = {
            "mesh": self._mesh,
            "node": self._node,
            "tree": self._tree,
            "trace": self._trace,
        }
        self._daemon = daemon
        self._drawing = asyncio.Lock()
        self._picture: dict[str, Any] = {}
        self._drawn_for: tuple[int, ...] = ()
        self._drawn_us = 0

    async def _mesh(self, asked: Asked) -> object:
        node = self._daemon.node
        async with self._drawing:
            versions = (
                node.table.version,
                node.members.version,
                *(m.advertisement.version for m in node.members.by_id.values()),
            )
            if not self._picture or (versions != self._drawn_for and now_us() - self._drawn_us > PICTURE_LASTS_US):
                for _ in snapshot.fill(node.table, node.members, now_us(), drawn := dict[str, Any]()):
                    await asyncio.sleep(0)
                self._picture, self._drawn_for, self._drawn_us = drawn, versions, now_us()
        status = self._daemon.status()
        return self._picture | {name: status[name] for name in ("ready", "version", "problems")}

    async def _node(self, asked: Asked) -> object:
        """Null while that node has not answered."""
        node = self._daemon.node
        wanted = next((known for known in node.members.by_id if known.hex() == asked.get("id")), None)
        if wanted is None:
            raise OverlaydError("this mesh has no such node")
        until_us = now_us() + FIRST_ANSWER_US
        while (answer := node.inspector.remote_state.latest(wanted, now_us())) is None and now_us() < until_us:
            self._daemon.turn_soon()
            await asyncio.sleep(_POLL_S)
        return answer and snapshot.of_state(node.members, answer, now_us())

    async def _tree(self, asked: Asked) -> object:
        node = self._daemon.node
        made = node.forecast(*self._event(asked), now_us())
        return {"tree": vars(made.of_tree()), "direct": vars(node.inspector.forecaster.direct_unicast(made))}

    async def _trace(self, asked: Asked) -> object:
        return await tracing.trace(self._daemon, *self._event(asked))

    def _event(self, asked: Asked) -> tuple[bytes | None, int, Options]:
        subject = asked.get("subject", "").encode() or None
        options = options_for(self._daemon, subject, b"")
        try:
            return subject, parse_size(asked.get("size", "")), choose(options, "objective", asked.get("objective", ""))
        except ValueError as error:
            raise OverlaydError(str(error)) from None
