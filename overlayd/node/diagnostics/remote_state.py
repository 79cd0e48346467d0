"""Asks other nodes for their links, paths, queues and drops, and answers their questions. Nothing is sent unasked."""

import heapq
from typing import TYPE_CHECKING, Final, NamedTuple

from overlayd.cache import BoundedCache
from overlayd.wire import messages, paths
from overlayd.wire.datagrams import NodeId
from overlayd.wire.messages import AskState, State

if TYPE_CHECKING:
    from overlayd.node.core import Node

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


class Answer(NamedTuple):
    state: State
    came_us: int


class RemoteState:
    def __init__(self, node: "Node") -> None:
        self._node = node
        self._context = node.context
        self._asked: BoundedCache[NodeId, tuple[int, Answer | None]] = BoundedCache(MAX_ASKED)
        self._rests_until_us = 0

    def latest(self, node: NodeId, now_us: int) -> Answer | None:
        """What that node said last, if anything. Calling this also asks it again, unless that was just done."""
        self._context.now_us = now_us
        if node == self._context.id:
            return Answer(self._own_state(), now_us)
        asked_us, answer = self._asked.get(node) or (now_us - ASK_EVERY_US, None)
        if now_us - asked_us >= ASK_EVERY_US:
            self._asked.put(node, (now_us, answer))
            self._node.forwarding.send_message(node, AskState(self._context.id))
        return answer

    def on_note(self, note: AskState | State) -> None:
        now_us = self._context.now_us
        if isinstance(note, State):
            if (asked := self._asked.get(note.node)) is not None:
                self._asked.put(note.node, (asked[0], Answer(note, now_us)))
        elif now_us >= self._rests_until_us:
            state = self._own_state()
            self._node.forwarding.send_message(note.node, state)
            earned_us = 8e6 * len(messages.encode(state)) / (ANSWERS_SHARE * self._node.uplink.bps)
            self._rests_until_us = now_us + max(ANSWER_EVERY_US, int(earned_us))

    def _own_state(self) -> State:
        node, now_us = self._node, self._context.now_us
        status = node.status(now_us)
        links = heapq.nsmallest(MAX_LINKS, node.links.routed(), key=lambda link: link.rtt.delay_us)
        reached = [column for column in node.table.columns.values() if column.best]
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
