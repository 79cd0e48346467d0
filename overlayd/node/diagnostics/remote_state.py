"""Asks other nodes for their links, paths, queues and drops, and answers their questions. Nothing is sent unasked."""

import heapq
from typing import Final, NamedTuple

from overlayd.cache import BoundedCache
from overlayd.node.context import Context
from overlayd.node.diagnostics.status import StatusReader
from overlayd.node.routing.forwarding import Forwarding
from overlayd.node.routing.table import Table
from overlayd.node.transport.links import Links
from overlayd.wire import messages, paths
from overlayd.wire.datagrams import NodeId
from overlayd.wire.messages import AskState, State

ASK_EVERY_US: Final = 900_000
MAX_ASKED: Final = 16
ANSWER_EVERY_US: Final = 100_000
ANSWERS_SHARE: Final = 0.02  # of the uplink, for all who ask
# These keep an answer under 40 kB. The nearest links and paths are given.
MAX_LINKS: Final = 128
MAX_PATHS: Final = 256
MAX_PATH_HOPS: Final = 8
MAX_PROBLEMS: Final = 8
MAX_PROBLEM_LETTERS: Final = 300


class ReceivedState(NamedTuple):
    """What another node said of itself, and when that came."""

    state: State
    came_us: int


class RemoteState:
    """Both ends of the dashboard's questions to other nodes, each with a rate limit."""

    def __init__(
        self, context: Context, links: Links, table: Table, forwarding: Forwarding, status: StatusReader
    ) -> None:
        self._context = context
        self._links = links
        self._table = table
        self._forwarding = forwarding
        self._status = status
        self._asked: BoundedCache[NodeId, tuple[int, ReceivedState | None]] = BoundedCache(MAX_ASKED)
        self._rests_until_us = 0

    def latest(self, node: NodeId, now_us: int) -> ReceivedState | None:
        """What that node said last, if anything. Calling this also asks it again, unless that was just done."""
        self._context.now_us = now_us
        if node == self._context.id:
            return ReceivedState(self._own_state(), now_us)
        asked_us, answer = self._asked.get(node) or (now_us - ASK_EVERY_US, None)
        if now_us - asked_us >= ASK_EVERY_US:
            self._asked.put(node, (now_us, answer))
            self._forwarding.send_message(node, AskState(self._context.id))
        return answer

    def on_message(self, message: AskState | State) -> None:
        now_us = self._context.now_us
        if isinstance(message, State):
            if (asked := self._asked.get(message.node)) is not None:
                self._asked.put(message.node, (asked[0], ReceivedState(message, now_us)))
        elif now_us >= self._rests_until_us:
            state = self._own_state()
            self._forwarding.send_message(message.node, state)
            earned_us = 8e6 * len(messages.encode(state)) / (ANSWERS_SHARE * self._links.uplink.bps)
            self._rests_until_us = now_us + max(ANSWER_EVERY_US, int(earned_us))

    def _own_state(self) -> State:
        now_us = self._context.now_us
        status = self._status.read(ready=True)  # readiness is not reported
        links = heapq.nsmallest(MAX_LINKS, self._links.routed(), key=lambda link: link.rtt.delay_us)
        reached = [column for column in self._table.columns.values() if column.best]
        # A path begins with its delay, so the nearest sort first.
        columns = heapq.nsmallest(MAX_PATHS, reached, key=lambda column: column.best)
        return State(
            node=self._context.id,
            uptime_us=now_us - self._context.started_us,
            sent_bytes=status.counters["bytes_sent"],
            queued_bytes=status.queued_bytes,
            retained_bytes=status.retained_bytes,
            link_count=status.links,
            path_count=len(reached),
            links=tuple(
                (link.peer, link.rtt.delay_us, link.send_queue.size(), link.sent_bytes, link.resent_packets)
                for link in links
            ),
            paths=tuple(
                (
                    column.node,
                    paths.cost_us(column.best),
                    tuple(paths.nodes(column.best)[1:-1][:MAX_PATH_HOPS]),
                    max(0, len(column.offers) - 1),
                )
                for column in columns
            ),
            drops=tuple((reason, count) for reason, count in status.drops.items() if count),
            problems=tuple(problem[:MAX_PROBLEM_LETTERS] for problem in status.problems[:MAX_PROBLEMS]),
        )
