"""Answers the questions of the dashboard's page, whose files are in page/. Nothing runs here while no page is open."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from overlayd.daemon.admin.admin import Admin
from overlayd.daemon.config.publish_policy import choose
from overlayd.daemon.net.driver import now_us
from overlayd.daemon.units import parse_size
from overlayd.errors import OverlaydError
from overlayd.node.api import Options
from overlayd.node.diagnostics import snapshot

SNAPSHOT_LASTS_US = 500_000  # so that many pages cost little more than one
FIRST_ANSWER_US = 1_000_000
_POLL_S = 0.02

Asked = dict[str, str]


class Dashboard:
    """The JSON behind the page: the mesh, one node's state, a planned tree and a trace."""

    def __init__(self, admin: Admin) -> None:
        self.questions: dict[str, Callable[[Asked], Awaitable[object]]] = {
            "mesh": self._mesh,
            "node": self._node,
            "tree": self._tree,
            "trace": self._trace,
        }
        self._admin = admin
        self._lock = asyncio.Lock()
        self._snapshot: dict[str, Any] = {}
        self._snapshot_versions: tuple[int, ...] = ()
        self._snapshot_us = 0

    async def _mesh(self, asked: Asked) -> object:
        node = self._admin.node
        async with self._lock:
            versions = (
                node.table.version,
                node.members.version,
                *(m.advertisement.version for m in node.members.by_id.values()),
            )
            is_stale = versions != self._snapshot_versions and now_us() - self._snapshot_us > SNAPSHOT_LASTS_US
            if is_stale or not self._snapshot:
                for _ in snapshot.fill(node.table, node.members, node.link_map, now_us(), fresh := dict[str, Any]()):
                    await asyncio.sleep(0)
                self._snapshot, self._snapshot_versions, self._snapshot_us = fresh, versions, now_us()
        status = self._admin.status()
        return self._snapshot | {name: status[name] for name in ("ready", "version", "problems", "leaves_in_mesh")}

    async def _node(self, asked: Asked) -> object:
        """Null while that node has not answered."""
        node = self._admin.node
        wanted = next((known for known in node.members.by_id if known.hex() == asked.get("id")), None)
        if wanted is None:
            raise OverlaydError("this mesh has no such node")
        until_us = now_us() + FIRST_ANSWER_US
        while (answer := node.inspector.remote_state.latest(wanted, now_us())) is None and now_us() < until_us:
            self._admin.turn_soon()
            await asyncio.sleep(_POLL_S)
        return answer and snapshot.of_state(node.members, answer, now_us())

    async def _tree(self, asked: Asked) -> object:
        node = self._admin.node
        made = node.forecast(*self._event(asked), now_us())
        return {"tree": made.status().as_dict(), "direct": node.inspector.forecaster.direct_unicast(made).as_dict()}

    async def _trace(self, asked: Asked) -> object:
        return await self._admin.trace(*self._event(asked))

    def _event(self, asked: Asked) -> tuple[bytes | None, int, Options]:
        subject = asked.get("subject", "").encode() or None
        options = self._admin.options_for(subject, b"")
        try:
            return subject, parse_size(asked.get("size", "")), choose(options, "objective", asked.get("objective", ""))
        except ValueError as error:
            raise OverlaydError(str(error)) from None
