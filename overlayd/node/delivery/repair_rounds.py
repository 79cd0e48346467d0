"""One round of repair: which fragments each receiver is sent again, by which tree, and when they should arrive."""

from collections.abc import Collection, Container, Iterator
from typing import Final

from overlayd.node.api import PRIORITIES
from overlayd.node.context import Context
from overlayd.node.delivery.itinerary import ALL_FRAGMENTS, Crossing
from overlayd.node.delivery.retransmit_buffer import ReceiverState, RetainedBatch
from overlayd.node.membership.link_map import LinkMap
from overlayd.node.membership.members import Members
from overlayd.node.planning.plan import size_class
from overlayd.node.planning.planner import Planner
from overlayd.node.planning.routed_tree import RoutedTree
from overlayd.node.priorities import REPAIRED
from overlayd.node.routing.forwarding import Forwarding
from overlayd.node.timers import NEVER
from overlayd.wire.datagrams import NodeId
from overlayd.wire.packets import LIST_FRAGMENT, REPAIR

BACKED_UP_US: Final = 5_000_000  # how long a batch may wait at a busy first hop before it counts as late
ROUND_S: Final = 0.1  # of the source's uplink, or of a slow link on the way: what one receiver is sent in one round
MIN_ROUND_BYTES: Final = 16 << 10
MAX_ROUND_BYTES: Final = 512 << 10
MIN_CHARGE_BYTES: Final = 1024  # for a fragment, however small, which bounds the work that a round takes
MAX_DOUBLINGS: Final = 3  # of a round's size

# For each batch and receiver: the sequence distance, and a bitmap of the fragments that it lacks.
_Wants = dict[RetainedBatch, dict[ReceiverState, tuple[int, int]]]


class RepairRounds:
    """Sends receivers the oldest fragments that they lack, over a tree that they share."""

    def __init__(
        self, context: Context, members: Members, links: LinkMap, planner: Planner, forwarding: Forwarding
    ) -> None:
        self.rested_us = 0  # the next round should wait until then, so that first copies keep half of the uplink
        self._context = context
        self._members = members
        self._links = links
        self._planner = planner
        self._forwarding = forwarding

    def send(
        self, receivers: Collection[ReceiverState], relays: Container[NodeId], crossing: Crossing | None
    ) -> dict[ReceiverState, int]:
        """Gives when each should have its round. With `crossing`, only the fragments that took its link are sent."""
        now_us = self._context.now_us
        wants: _Wants = {}
        # What went into a backlog lately is still there. An older batch must have been dropped from it.
        backlogs = [
            (Crossing(*ends, lambda _: True), now_us - BACKED_UP_US - 2000 * record.wait_ms)
            for ends, record in self._links.troubled.items()
            if record.wait_ms
        ]
        chosen_bytes = {receiver: self._choose(receiver, wants, crossing, backlogs) for receiver in receivers}
        # Each receiver may lack other batches. A tree for every such set would hold the source up for long.
        lacking = list(dict.fromkeys(receiver.member for wanted in wants.values() for receiver in wanted))
        plans: dict[int, RoutedTree] = {}
        sent_bytes = sending_us = latest_us = 0
        arrives_us = [now_us] * len(PRIORITIES)  # by rank
        for batch in sorted(wants, key=lambda batch: (batch.lane.rank, batch.number)):
            key = size_class(batch.size)
            if key not in plans:
                plans[key] = self._planner.plan_repair(lacking, batch.size, relays)
            sent_bytes += self._resend(batch, wants[batch], plans[key])
            latest_us = max(latest_us, plans[key].latest_us)
            sending_us = 8_000_000 * sent_bytes // self._members.own.uplink_bps
            arrives_us[batch.lane.rank] = now_us + latest_us + sending_us
        is_busy = any(batch.flow.waiting_bytes or batch.flow.is_backed_up() for batch in wants)
        self.rested_us = max(self.rested_us, now_us) + (2 * sending_us if is_busy else 0)
        downlinks_bps = self._links.downlinks_bps()
        return {
            receiver: max(
                now_us + 8_000_000 * size // downlinks_bps.get(receiver.member.id, NEVER),
                *arrives_us[: receiver.lane.rank + 1],
            )
            for receiver, size in chosen_bytes.items()
        }

    def _rate_bps(self, receiver: ReceiverState) -> int:
        slow = [each.rate_kbps for (_, far), each in self._links.troubled.items() if far == receiver.member.id]
        return min(self._members.own.uplink_bps, 1000 * max(slow, default=0) or NEVER)

    def _choose(
        self, receiver: ReceiverState, wants: _Wants, crossing: Crossing | None, backlogs: list[tuple[Crossing, int]]
    ) -> int:
        """Enter a receiver's oldest fragments that are late, up to the round's size. Gives their bytes."""
        whole = set(receiver.progress.whole) if receiver.progress else set()
        partial = dict(receiver.progress.partial) if receiver.progress else {}
        room = max(MIN_ROUND_BYTES, int(ROUND_S * self._rate_bps(receiver) / 8))
        room = round_bytes = min(MAX_ROUND_BYTES, room << receiver.full_rounds)
        node = receiver.member.id
        has_one_way = node in self._links.downlinks_bps()
        is_cut = crossing is not None and node not in crossing.ends
        previous = receiver.closed
        for batch in receiver.owed:
            if late_us(receiver, batch) > self._context.now_us or room <= 0:
                break
            if has_one_way and self._context.now_us < batch.sent_us + BACKED_UP_US and not is_cut:
                break
            if (batch.sent_us > receiver.cut_off_us or has_one_way) and any(
                batch.sent_us > since_us and queue.fragments(batch.itinerary, node) for queue, since_us in backlogs
            ):
                receiver.repairing_through = min(receiver.repairing_through, previous)
                break
            suspects = ALL_FRAGMENTS if crossing is None else crossing.fragments(batch.itinerary, node)
            if suspects and batch.number not in whole:
                suspects &= ~int.from_bytes(partial.get(batch.number, b""), "little")
                charge_bytes = max(batch.payload.step, MIN_CHARGE_BYTES)
                lacking = _lowest_bits(suspects & (1 << batch.payload.count) - 1, -(-room // charge_bytes))
                room -= lacking.bit_count() * charge_bytes
                wants.setdefault(batch, {})[receiver] = batch.number - previous, lacking
                receiver.repairing_through, receiver.round_end = receiver.addressed, (batch.number, lacking)
            previous = batch.number
        # A round that was filled leaves more to do, and a larger one wastes fewer round trips.
        receiver.full_rounds = min(MAX_DOUBLINGS, receiver.full_rounds + 1) if room <= 0 else 0
        return round_bytes - room

    def _resend(self, batch: RetainedBatch, wanted: dict[ReceiverState, tuple[int, int]], plan: RoutedTree) -> int:
        """Returns the bytes that this puts on the source's uplink."""
        fragments, lacking = batch.payload, 0
        for _, bitmap in wanted.values():
            lacking |= bitmap
        batch.itinerary.add_repair(plan, lacking)
        routes = plan.routes("list", {each.member.id: distance for each, (distance, _) in wanted.items()}, None)
        for first, end in _runs(lacking):
            self._forwarding.send_fragments(LIST_FRAGMENT, routes, fragments, first, end, REPAIR)
        self._context.counters["fragments_repaired"] += lacking.bit_count()
        self._context.counters[REPAIRED[batch.lane.priority]] += lacking.bit_count()
        return lacking.bit_count() * fragments.step * len(routes)


def late_us(receiver: ReceiverState, batch: RetainedBatch) -> int:
    """When a batch that the receiver has not confirmed may be sent again."""
    if batch.sent_us <= receiver.cut_off_us:
        return batch.sent_us
    margin_us = max(receiver.lag_us * 3 // 2, min(BACKED_UP_US, 2 * receiver.member.advertisement.stall_us))
    due_us = max(batch.late_us, batch.sent_us + margin_us)
    # While the flow's own links are backed up, what is missing is most likely still in their queues.
    return max(due_us, batch.sent_us + BACKED_UP_US) if batch.flow.is_backed_up() else due_us


def has_last_round(receiver: ReceiverState) -> bool:
    """While a round is still coming in, another would send the same fragments again."""
    (number, fragments), progress = receiver.round_end, receiver.progress
    if progress is None:
        return False
    at_hand = int.from_bytes(dict(progress.partial).get(number, b""), "little")
    return number <= progress.delivered or number in progress.whole or not fragments & ~at_hand


def _runs(bitmap: int) -> Iterator[tuple[int, int]]:
    """The first index and the end of each run of set bits."""
    while bitmap:
        lowest = bitmap & -bitmap
        carried = bitmap + lowest
        yield lowest.bit_length() - 1, (carried & -carried).bit_length() - 1
        bitmap &= carried


def _lowest_bits(bitmap: int, count: int) -> int:
    for first, end in _runs(bitmap) if bitmap.bit_count() > count else ():
        if end - first >= count:
            return bitmap & (1 << first + count) - 1
        count -= end - first
    return bitmap
