"""What a source still owes to whom: the parcels that it keeps, and each receiver's place among them."""

from collections import OrderedDict, deque
from typing import Final

from overlayd.node.api import Receipt
from overlayd.node.context import Context
from overlayd.node.flows import Flow
from overlayd.node.members import Member
from overlayd.node.recent import Recent
from overlayd.node.timers import NEVER
from overlayd.wire.datagrams import NodeId
from overlayd.wire.messages import Progress

MAX_LAPSED: Final = 16_384
PARCEL_BOOKKEEPING_BYTES: Final = 400
DEBT_BOOKKEEPING_BYTES: Final = 16


class Kept:
    """A reliable parcel that some receiver has not confirmed."""

    def __init__(self, number: int, events: int, flow: Flow, now_us: int) -> None:
        self.number = number
        self.events = events
        self.flow = flow
        self.sent_us = now_us
        self.late_us = now_us  # by when all receivers should have it...
        self.due_us = now_us  # ...and have said so
        self.cargo: list[bytes] = []
        self.size = 0
        self.owed = len(flow.receivers)
        self.needed = 0  # confirmations still lacking for a majority of those within reach
        self.ticket = 0


class Account:
    """One receiver's standing with this source."""

    def __init__(self, member: Member) -> None:
        self.member = member
        self.owed: deque[Kept] = deque()
        self.addressed = 0  # the last parcel for it
        self.closed = 0  # the parcel that comes before the first owed one
        self.closed_events = 0  # the events addressed to it up to there
        self.confirmed = 0
        self.excused = 0  # no parcel up to this one waits for it to make a majority
        self.uncounted_through = 0  # up to here it missed events that were never addressed to it
        self.lapsed_at = 0  # the source's count of events when it forgot the node
        self.progress: Progress | None = None
        self.check_us = NEVER
        self.lag_us = 0  # how long it has lately taken to confirm parcels that needed no repair
        self.repair_arrives_us = 0
        self.full_batches = 0
        self.repairing_through = 0


class Ledger:
    def __init__(self, context: Context) -> None:
        self.accounts: dict[NodeId, Account] = {}
        self.kept: OrderedDict[int, Kept] = OrderedDict()
        self.kept_bytes = 0
        self.unanswered_bytes = 0
        self.number = 0  # of the latest reliable parcel
        self.events = 0  # reliable ones published, to anyone or no one
        self.catching_up: set[Member] = set()  # those that are back, and still lack what was sent in their absence
        self._context = context
        self._lapsed: Recent[NodeId, Account] = Recent(MAX_LAPSED)
        self._receipts: dict[int, tuple[list[str], list[str]]] = {}

    def account(self, member: Member) -> Account:
        account = self.accounts.get(member.id)
        if account is None:
            account = self.accounts[member.id] = Account(member)
        return account

    def enter(self, parcel: Kept, accounts: list[Account]) -> None:
        present = 0
        for account in accounts:
            account.owed.append(parcel)
            account.addressed = parcel.number
            if account.member.absent_us is None:
                present += 1
                if account.check_us == NEVER:
                    account.check_us = parcel.due_us
            else:
                account.excused = parcel.number
        parcel.flow.catching_up = self.catching_up
        parcel.size += PARCEL_BOOKKEEPING_BYTES
        parcel.needed = (present + 1) // 2
        if parcel.needed:
            parcel.flow.unanswered_bytes += parcel.size
            self.unanswered_bytes += parcel.size
        self.kept[parcel.number] = parcel
        self.kept_bytes += parcel.size + DEBT_BOOKKEEPING_BYTES * len(accounts)
        if parcel.ticket:
            self._receipts[parcel.ticket] = [], []

    def settle(self, account: Account, through: int, reached: bool) -> None:
        """Close what the receiver was owed up to a parcel: it has those, or never will."""
        owed = account.owed
        while owed and owed[0].number <= through:
            parcel = owed.popleft()
            account.closed = parcel.number
            account.closed_events += parcel.events
            if parcel.needed and parcel.number > account.excused:
                self._count_answer(parcel)
            if not reached:
                self._context.drops["retention"] += parcel.events
            if parcel.ticket:
                self._receipts[parcel.ticket][not reached].append(account.member.name)
            self.kept_bytes -= DEBT_BOOKKEEPING_BYTES
            parcel.owed -= 1
            if not parcel.owed:
                self._release(parcel)
        if self.catching_up and account.closed >= account.excused:
            self.catching_up.discard(account.member)

    def welcome(self, account: Account) -> None:
        account.lag_us = 0
        if account.closed < account.excused:
            self.catching_up.add(account.member)

    def excuse(self, account: Account) -> None:
        """An absent receiver holds up no publisher."""
        for parcel in account.owed:
            if parcel.needed and parcel.number > account.excused:
                self._count_answer(parcel)
        account.excused = account.addressed
        self.catching_up.discard(account.member)

    def _count_answer(self, parcel: Kept) -> None:
        parcel.needed -= 1
        if not parcel.needed:
            parcel.flow.unanswered_bytes -= parcel.size
            self.unanswered_bytes -= parcel.size

    def _release(self, parcel: Kept) -> None:
        del self.kept[parcel.number]
        self.kept_bytes -= parcel.size
        if parcel.ticket:
            reached, unreached = self._receipts.pop(parcel.ticket)
            self._context.notices.append(Receipt(parcel.ticket, tuple(sorted(reached)), tuple(sorted(unreached))))

    def trim(self) -> list[Account]:
        """Drop the parcels beyond the retention. Returns the receivers that have to be told."""
        config, losers = self._context.config, {}
        while self.kept:
            oldest = next(iter(self.kept.values()))
            crowded = self.kept_bytes > config.retention_bytes and len(self.kept) > 1
            if not crowded and self._context.now_us - oldest.sent_us < config.retention_us:
                break
            for member in oldest.flow.receivers:
                account = self.accounts.get(member.id)
                if account is not None and account.owed and account.owed[0] is oldest:
                    self.settle(account, oldest.number, reached=False)
                    losers[member.id] = account
        return list(losers.values())

    def lapse(self, member: Member) -> None:
        """The node is forgotten. Its place is remembered, in case it comes back."""
        account = self.accounts.pop(member.id, None) or Account(member)
        self.settle(account, account.addressed, reached=False)
        account.lapsed_at = self.events
        account.member = Member(member.record, 0)  # without its interests, which may be many
        self._lapsed.put(member.id, account)

    def reinstate(self, member: Member) -> Account | None:
        account = self._lapsed.pop(member.id)
        if account is not None:
            account.member = member
            self.accounts[member.id] = account
            if self.events > account.lapsed_at:
                self.number += 1  # stands for all that it was not sent
                account.addressed = account.closed = account.uncounted_through = self.number
        return account
