"""The source's repair of what links cannot: fragments that went down with a relay or fell out of a queue.

Links repair their own losses, so a receiver that makes progress is left alone however late it is. Those that stall are
polled over several paths, which finds a way round a dead relay before routing does. Those that answer share a fresh
tree of nodes that were just heard from, and get the oldest parcels that they lack. Nothing is sent to the silent.
"""

from typing import Final

from overlayd.node.context import Context
from overlayd.node.forwarding import Forwarding
from overlayd.node.inbox import report_delay_us
from overlayd.node.ledger import Account, Kept, Ledger
from overlayd.node.members import Member, Members
from overlayd.node.plan import Plan, size_class
from overlayd.node.planner import Planner
from overlayd.node.recent import Recent
from overlayd.node.table import Table
from overlayd.node.timers import NEVER
from overlayd.wire import paths
from overlayd.wire.datagrams import NodeId
from overlayd.wire.messages import Poll, Progress, Skip
from overlayd.wire.packets import LIST_FRAGMENT, REPAIR

SLACK_US: Final = 300_000  # leaves the links time for their own repair
GATHER_US: Final = 100_000  # receivers that would stall within this time are polled together
POLLED_PATHS: Final = 3
POLL_AGAIN_US: Final = 250_000
SHARE_US: Final = 150_000  # how long the first receiver to answer waits for others to share a tree with
ALIVE_US: Final = 500_000
FEW_OVERTAKEN: Final = 4  # so many may be a link's own repair coming late
BACKED_UP_US: Final = 5_000_000
MAX_LAG_US: Final = 8_000_000
MAX_POLLS: Final = 16_384
BATCH_S: Final = 0.1  # of the source's uplink
MIN_BATCH_BYTES: Final = 16 << 10
MAX_BATCH_BYTES: Final = 512 << 10
MIN_CHARGE_BYTES: Final = 1024  # for a fragment, however small, which bounds the work that a batch takes
MAX_DOUBLINGS: Final = 3

_Wants = dict[Kept, dict[Account, tuple[int, int]]]  # each receiver's `back`, and a bitmap of the fragments it lacks


class Repair:
    def __init__(
        self, context: Context, table: Table, members: Members, ledger: Ledger, planner: Planner, forwarding: Forwarding
    ) -> None:
        self._context = context
        self._table = table
        self._members = members
        self._ledger = ledger
        self._planner = planner
        self._forwarding = forwarding
        self._polls: Recent[int, bytes] = Recent(MAX_POLLS)  # the path that each took
        self._poll_count = 0
        self._silent: dict[Account, None] = {}
        self._answered: dict[Account, None] = {}
        self._alive: dict[NodeId, int] = {}  # when an answer last came through each
        self._poll_timer = context.timer("poll receivers", self._poll)
        self._repair_timer = context.timer("repair", self._repair)

    def due_us(self, late_us: int) -> int:
        """When a parcel that counts as late at `late_us` should have been confirmed."""
        return late_us + report_delay_us(len(self._members.by_id)) + SLACK_US

    def watch(self, parcel: Kept) -> None:
        self._poll_timer.by(parcel.due_us)
        if self._ledger.kept_bytes > self._context.config.retention_bytes:
            self.trim()

    def trim(self) -> None:
        for account in self._ledger.trim():
            self._check_by(account, self._context.now_us + GATHER_US)

    def on_progress(self, progress: Progress) -> None:
        account = self._ledger.accounts.get(progress.node)
        if account is None or not account.confirmed <= progress.delivered <= account.addressed:
            return
        former, account.progress = account.progress, progress
        self._learn_lag(account, progress, former)
        self._ledger.settle(account, progress.delivered, reached=True)
        account.closed = max(account.closed, progress.delivered)  # differs only if the ledger lost its place
        advanced = progress.delivered > account.confirmed
        account.confirmed = progress.delivered
        if (path := self._polls.pop(progress.poll)) is not None:
            self._take_answer(account, path)
        if not advanced and _fragments_of_first(account, progress) == _fragments_of_first(account, former):
            return
        account.check_us = NEVER
        if account.owed and account.confirmed < account.repairing_through:
            self._check_by(account, max(account.repair_arrives_us, _late_us(account, account.owed[0])))
        elif account.confirmed < account.closed:
            self._check_by(account, self._next_check_us(account))
        elif account.owed:
            self._check_by(
                account, max(account.owed[0].due_us, _late_us(account, account.owed[0]), self._next_check_us(account))
            )

    def _learn_lag(self, account: Account, progress: Progress, former: Progress | None) -> None:
        """In a congested mesh, repairing what is only late would add to the congestion."""
        if not account.owed:
            return
        oldest = account.owed[0]
        age_us = self._context.now_us - oldest.sent_us
        if former is not None and progress.overtaken > former.overtaken + FEW_OVERTAKEN:
            account.lag_us = min(MAX_LAG_US, max(account.lag_us, age_us))
            account.repairing_through = account.full_batches = 0
        elif oldest.number <= progress.delivered and oldest.sent_us > account.repair_arrives_us:
            # Congestion builds up; one long pause is something else.
            account.lag_us = min(MAX_LAG_US, account.lag_us + 2 * SLACK_US, max(age_us, account.lag_us * 3 // 4))

    def _take_answer(self, account: Account, path: bytes) -> None:
        now_us = self._context.now_us
        self._alive.update(dict.fromkeys(paths.nodes(path), now_us))
        if account in self._silent:
            del self._silent[account]
            self._answered[account] = None
            self._repair_timer.by(now_us + SHARE_US if self._silent else now_us)

    def on_presence(self, member: Member) -> None:
        account = self._ledger.accounts.get(member.id)
        if account is None:
            return
        if member.absent_us is not None:
            self._ledger.excuse(account)
        else:
            self._ledger.welcome(account)
            self._check_by(account, self._context.now_us)

    def on_record(self, member: Member) -> None:
        if (account := self._ledger.reinstate(member)) is not None:
            self._check_by(account, self._context.now_us)

    def on_failure(self) -> None:
        """A link has died, and may have taken with it what is late."""
        now_us = self._context.now_us
        for account in self._ledger.accounts.values():
            account.lag_us = 0
            if account.owed and account not in self._silent:
                self._check_by(account, max(now_us, _late_us(account, account.owed[0]), account.repair_arrives_us))

    def _check_by(self, account: Account, due_us: int) -> None:
        account.check_us = min(account.check_us, due_us)
        self._poll_timer.by(due_us)

    def _next_check_us(self, account: Account) -> int:
        path = self._table.path_to(account.member.id)
        return self.due_us(self._context.now_us + 2 * (paths.cost_us(path) if path else 0))

    def _poll(self) -> None:
        context = self._context
        self._silent = {account: None for account in self._silent if account.member.id in self._members.first_hops}
        for account in self._ledger.accounts.values():
            if account.check_us > context.now_us + (GATHER_US if account.repair_arrives_us < context.now_us else 0):
                self._poll_timer.by(account.check_us)
                continue
            account.check_us = NEVER
            if account.member.absent_us is not None or not (account.owed or account.confirmed < account.closed):
                self._silent.pop(account, None)
                continue
            if account in self._answered:
                continue
            self._silent[account] = None
            # Often at first, since routing is about to find a way; seldom for one that is only slow to answer.
            waited_us = context.now_us - account.owed[0].due_us if account.owed else 0
            self._check_by(account, context.now_us + POLL_AGAIN_US + max(0, waited_us) // 8)
            for path in self._paths_to(account.member.id):
                self._poll_count += 1
                self._polls.put(self._poll_count, path)
                if account.confirmed < account.closed:
                    exact = account.confirmed >= account.uncounted_through
                    skip = Skip(context.id, context.config.name, account.closed, account.closed_events, exact)
                    self._forwarding.send_note_along(paths.link_numbers(path), skip)
                way_back = tuple([paths.HOP.unpack(hop)[3] for hop in paths.hops(path)][::-1])
                self._forwarding.send_note_along(paths.link_numbers(path), Poll(context.id, self._poll_count, way_back))

    def _paths_to(self, node: NodeId) -> list[bytes]:
        """The best path, and some of the next best."""
        table = self._table
        column = table.columns.get(node)
        rows = [table.rows[number] for _, number in table.ranked(column)] if column is not None else []
        others = rows[1 : 2 * POLLED_PATHS]
        return [
            paths.extend(table.columns[node].offers[row.number], table.own, row.number, row.delay_us, row.peer_number)
            for row in rows[:1] + self._context.chance.sample(others, min(len(others), POLLED_PATHS - 1))
        ]

    def _repair(self) -> None:
        now_us = self._context.now_us
        self._alive = {node: heard_us for node, heard_us in self._alive.items() if now_us - heard_us < ALIVE_US}
        wants: _Wants = {}
        for account in self._answered:
            self._choose(account, wants)
        # Each receiver may lack other parcels. A tree for every such set would hold the source up for long.
        lacking = list(dict.fromkeys(account.member for wanted in wants.values() for account in wanted))
        plans: dict[int, Plan] = {}
        sent_bytes = latest_us = 0
        for parcel in sorted(wants, key=lambda parcel: parcel.number):
            key = size_class(parcel.size)
            if key not in plans:
                plans[key] = self._planner.plan_repair(lacking, parcel.size, self._alive)
            sent_bytes += self._resend(parcel, wants[parcel], plans[key])
            latest_us = max(latest_us, plans[key].latest_us)
        arrives_us = now_us + latest_us + 8_000_000 * sent_bytes // self._members.own.record.uplink_bps
        for account in self._answered:
            account.repair_arrives_us, account.check_us = arrives_us + GATHER_US, NEVER
            self._check_by(account, max(self._next_check_us(account), self.due_us(arrives_us)))
        self._answered.clear()

    def _choose(self, account: Account, wants: _Wants) -> None:
        """Enter the next batch of late parcels for a receiver."""
        whole = set(account.progress.whole) if account.progress else set()
        partial = dict(account.progress.partial) if account.progress else {}
        room = max(MIN_BATCH_BYTES, int(BATCH_S * self._members.own.record.uplink_bps / 8))
        room = min(MAX_BATCH_BYTES, room << account.full_batches)
        previous = account.closed
        for parcel in account.owed:
            if _late_us(account, parcel) > self._context.now_us or room <= 0:
                break
            if parcel.number not in whole:
                at_hand, lacking = int.from_bytes(partial.get(parcel.number, b""), "little"), 0
                for index, cargo in enumerate(parcel.cargo):
                    if room <= 0:
                        break
                    if not at_hand >> index & 1:
                        lacking |= 1 << index
                        room -= max(len(cargo), MIN_CHARGE_BYTES)
                wants.setdefault(parcel, {})[account] = parcel.number - previous, lacking
                account.repairing_through = account.addressed
            previous = parcel.number
        # A batch that was filled leaves more to do, and a larger one wastes fewer round trips.
        account.full_batches = min(MAX_DOUBLINGS, account.full_batches + 1) if room <= 0 else 0

    def _resend(self, parcel: Kept, wanted: dict[Account, tuple[int, int]], plan: Plan) -> int:
        """Returns the bytes that this puts on the source's uplink."""
        backs: dict[NodeId, int] = {account.member.id: back for account, (back, _) in wanted.items()}
        lacking = size = 0
        for _, bitmap in wanted.values():
            lacking |= bitmap
        routes = plan.routes("list", backs, None)
        for index, cargo in enumerate(parcel.cargo):
            if lacking >> index & 1:
                self._forwarding.send(LIST_FRAGMENT, routes, bytes([cargo[0] | REPAIR]) + cargo[1:])
                self._context.counters["fragments_repaired"] += 1
                size += len(cargo) * len(routes)
        return size


def _late_us(account: Account, parcel: Kept) -> int:
    late_us = max(parcel.late_us, parcel.sent_us + account.lag_us * 3 // 2)
    # While the flow's own links are backed up, what is missing is most likely still in their queues.
    return max(late_us, parcel.sent_us + BACKED_UP_US) if parcel.flow.is_backed_up() else late_us


def _fragments_of_first(account: Account, progress: Progress | None) -> bytes:
    if progress is None or not progress.partial or not account.owed:
        return b""
    return dict(progress.partial).get(account.owed[0].number, b"")
