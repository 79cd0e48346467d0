"""The source's repair of what links cannot: fragments that went down with a relay or fell out of a queue.

Links repair their own losses, so a receiver that makes progress is left alone however late it is. One that has stalled
gets the oldest parcels that it lacks, over a fresh tree, a batch at a time.
"""

from typing import Final

from overlayd.node.context import Context
from overlayd.node.forwarding import Forwarding
from overlayd.node.inbox import report_delay_us
from overlayd.node.ledger import Account, Kept, Ledger
from overlayd.node.members import Member, Members
from overlayd.node.plan import Plan, size_class
from overlayd.node.planner import Planner
from overlayd.node.table import Table
from overlayd.node.timers import NEVER
from overlayd.wire import paths
from overlayd.wire.datagrams import NodeId
from overlayd.wire.messages import Progress, Skip
from overlayd.wire.packets import LIST_FRAGMENT, REPAIR

SLACK_US: Final = 400_000  # leaves the links time for their own repair
GATHER_US: Final = 30_000  # receivers that stall within this time share a tree
MAX_BACKOFF: Final = 2
BATCH_S: Final = 0.1  # of the source's uplink
MIN_BATCH_BYTES: Final = 16 << 10
MAX_BATCH_BYTES: Final = 512 << 10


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
        self._timer = context.timer("repair", self._check)

    def due_us(self, latest_us: int) -> int:
        """When a parcel that takes `latest_us` to arrive should be confirmed."""
        return self._context.now_us + 2 * latest_us + report_delay_us(len(self._members.by_id)) + SLACK_US

    def watch(self, parcel: Kept) -> None:
        self._timer.by(parcel.due_us)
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
        self._ledger.settle(account, progress.delivered, reached=True)
        account.closed = max(account.closed, progress.delivered)  # differs only if the ledger lost its place
        advanced = progress.delivered > account.confirmed
        account.confirmed = progress.delivered
        if not advanced and _fragments_of_first(account, progress) == _fragments_of_first(account, former):
            return
        account.attempts = 0
        account.check_us = NEVER
        if account.confirmed < account.closed:
            self._check_by(account, self._next_attempt_us(account))
        elif account.owed and account.repaired_through <= account.confirmed < account.repairing_through:
            self._check_by(account, self._context.now_us + GATHER_US)
        elif account.owed:
            self._check_by(account, max(account.owed[0].due_us, self._next_attempt_us(account)))

    def on_presence(self, member: Member) -> None:
        account = self._ledger.accounts.get(member.id)
        if account is None:
            return
        if member.absent_us is not None:
            self._ledger.excuse(account)
        else:
            account.attempts = 0
            self._check_by(account, self._context.now_us + GATHER_US)

    def on_record(self, member: Member) -> None:
        if (account := self._ledger.reinstate(member)) is not None:
            self._check_by(account, self._context.now_us)

    def on_failure(self) -> None:
        """A link has died, and may explain why some receivers are overdue."""
        now_us = self._context.now_us
        for account in self._ledger.accounts.values():
            if account.owed and account.attempts:
                account.attempts = 0
                self._check_by(account, now_us + GATHER_US)

    def _check_by(self, account: Account, due_us: int) -> None:
        account.check_us = min(account.check_us, due_us)
        self._timer.by(due_us)

    def _next_attempt_us(self, account: Account) -> int:
        path = self._table.path_to(account.member.id)
        patience_us = self.due_us(paths.cost_us(path) if path else 0) - self._context.now_us
        return self._context.now_us + (patience_us << min(MAX_BACKOFF, account.attempts))

    def _check(self) -> None:
        now_us = self._context.now_us
        wants: dict[Kept, dict[Account, tuple[int, int]]] = {}
        for account in self._ledger.accounts.values():
            if account.check_us > now_us + GATHER_US:
                self._timer.by(account.check_us)
                continue
            account.check_us = NEVER
            untold = account.confirmed < account.closed
            if account.member.absent_us is not None or not (untold or account.owed):
                continue
            if untold:
                exact = account.confirmed >= account.uncounted_through
                skip = Skip(self._context.id, self._context.config.name, account.closed, account.closed_events, exact)
                self._forwarding.send_note(account.member.id, skip)
            self._choose(account, wants)
            self._check_by(account, self._next_attempt_us(account))
            account.attempts += 1
        plans: dict[tuple[tuple[Account, ...], int], Plan] = {}
        for parcel in sorted(wants, key=lambda parcel: parcel.number):
            key = tuple(wants[parcel]), size_class(parcel.size)
            if key not in plans:
                plans[key] = self._planner.plan_once([account.member for account in key[0]], parcel.size)
            self._resend(parcel, wants[parcel], plans[key])

    def _choose(self, account: Account, wants: dict[Kept, dict[Account, tuple[int, int]]]) -> None:
        """Enter the next batch for a receiver: for each parcel its `back`, and a bitmap of the fragments to send."""
        whole = set(account.progress.whole) if account.progress else set()
        partial = dict(account.progress.partial) if account.progress else {}
        room = min(MAX_BATCH_BYTES, max(MIN_BATCH_BYTES, int(BATCH_S * self._members.own.record.uplink_bps / 8)))
        if not account.attempts and account.confirmed >= account.repairing_through:
            account.repairing_through = account.addressed
        previous = account.closed
        for parcel in account.owed:
            if room <= 0:
                break
            if parcel.number not in whole or parcel is account.owed[0]:
                # A receiver that holds the first one whole only has to be heard from, which one fragment brings about.
                at_hand = ~1 if parcel.number in whole else int.from_bytes(partial.get(parcel.number, b""), "little")
                lacking = 0
                for index, cargo in enumerate(parcel.cargo):
                    if room > 0 and not at_hand >> index & 1:
                        lacking |= 1 << index
                        room -= len(cargo)
                wants.setdefault(parcel, {})[account] = parcel.number - previous, lacking
                account.repaired_through = parcel.number
            previous = parcel.number

    def _resend(self, parcel: Kept, wanted: dict[Account, tuple[int, int]], plan: Plan) -> None:
        backs: dict[NodeId, int] = {account.member.id: back for account, (back, _) in wanted.items()}
        lacking = 0
        for _, bitmap in wanted.values():
            lacking |= bitmap
        routes = plan.routes("list", backs, None)
        for index, cargo in enumerate(parcel.cargo):
            if lacking >> index & 1:
                self._forwarding.send(LIST_FRAGMENT, routes, bytes([cargo[0] | REPAIR]) + cargo[1:])
                self._context.counters["fragments_repaired"] += 1


def _fragments_of_first(account: Account, progress: Progress | None) -> bytes:
    if progress is None or not account.owed:
        return b""
    return dict(progress.partial).get(account.owed[0].number, b"")
