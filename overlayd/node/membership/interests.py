"""Which subjects this node wants, and what has changed since it last advertised them.

Some clients subscribe to a new inbox for each request. Those subscriptions end before an advertisement could spread,
and the responder's node learns the way back from the request itself. So a node whose clients do that advertises only
the inboxes' common prefix, and an inbox itself only if it lasts.
"""

from collections import OrderedDict
from typing import Final

from overlayd.errors import OverlaydError
from overlayd.node.context import Context
from overlayd.text import quoted
from overlayd.wire.messages import ATTRIBUTES_PATTERN, MAX_INBOX_PREFIX_BYTES, MAX_INBOX_PREFIXES
from overlayd.wire.subjects import is_pattern

MAX_INTERESTS: Final = 100_000
MAX_INTEREST_BYTES: Final = 8 << 20  # all of them have to fit one control message
NATS_INBOX_PREFIX: Final = b"_INBOX."
MIN_UNIQUE_TOKEN_BYTES: Final = 16  # client libraries end an inbox with 22 random characters
WITHHELD_US: Final = 5_000_000  # less than the time for which a responder's node remembers a request
PREFIX_LASTS_US: Final = 60_000_000  # after its last request

Interest = tuple[bytes, bytes]  # a pattern, and a queue group or nothing


def inbox_prefix(subject: bytes) -> bytes:
    """What an inbox has in common with the others of its kind. Empty if the subject does not look like an inbox."""
    if subject.startswith(NATS_INBOX_PREFIX):
        return NATS_INBOX_PREFIX
    end = subject.rfind(b".") + 1
    return subject[:end] if end <= MAX_INBOX_PREFIX_BYTES and len(subject) - end >= MIN_UNIQUE_TOKEN_BYTES else b""


class OwnInterests:
    """Counts this node's subscribers, and collects the changes for its next advertisement."""

    def __init__(self, context: Context) -> None:
        self.counts: dict[Interest, int] = {}
        self.is_pressing = False  # some change should be advertised before the next event is published
        self.inbox_prefixes: dict[bytes, int] = {}  # with the time of the last request
        self._context = context
        self._changes: dict[Interest, int] = {}  # the new weight of each, or 0
        self._withheld: OrderedDict[Interest, int] = OrderedDict()  # inboxes, with the time of their subscription
        self._takes_jobs = True
        self._bytes = 0

    @property
    def has_changes(self) -> bool:
        return bool(self._changes)

    def take_changes(self) -> dict[Interest, int]:
        changes, self._changes, self.is_pressing = self._changes, {}, False
        return changes

    def add(self, interest: Interest, subscribers: int = 1) -> None:
        pattern, queue = interest
        count = self.counts.get(interest, 0)
        if not count:
            if not is_pattern(pattern) or pattern == ATTRIBUTES_PATTERN:
                raise OverlaydError(f"{quoted(pattern)} is not a subject or a pattern")
            size = len(pattern) + len(queue)
            if len(self.counts) >= MAX_INTERESTS or self._bytes + size > MAX_INTEREST_BYTES:
                limit = f"{MAX_INTERESTS} different subscriptions, of {MAX_INTEREST_BYTES >> 20} MiB in all"
                raise OverlaydError(f"a node takes at most {limit}")
            self._bytes += size
            if not queue and inbox_prefix(pattern) in self.inbox_prefixes and not _has_wildcard(pattern):
                self._withheld[interest] = self._context.now_us
        self._set(interest, count, count + subscribers)

    def remove(self, interest: Interest, subscribers: int = 1) -> None:
        if count := self.counts.get(interest, 0):
            self._set(interest, count, max(0, count - subscribers))

    def _set(self, interest: Interest, before: int, count: int) -> None:
        if count:
            self.counts[interest] = count
        else:
            del self.counts[interest]
            self._bytes -= sum(map(len, interest))
        if interest in self._withheld:
            if not count:
                del self._withheld[interest]
        elif self._weight(interest, count) != self._weight(interest, before):
            self._changes[interest] = self._weight(interest, count)
            self.is_pressing |= bool(interest[1]) or not before

    def _weight(self, interest: Interest, subscribers: int) -> int:
        """Workers are counted exactly. Other subscribers are rounded down to a power of two, so most are no news."""
        if interest[1]:
            return subscribers if self._takes_jobs else 0
        return 1 << subscribers.bit_length() >> 1

    def stop_taking_jobs(self) -> bool:
        """Withdraw from all queue groups. Says whether there were any."""
        self._takes_jobs = False
        groups = [interest for interest in self.counts if interest[1]]
        self._changes.update(dict.fromkeys(groups, 0))
        return bool(groups)

    def on_request(self, reply: bytes) -> None:
        """A client that asks for the reply on an inbox of its own is likely to make more of them."""
        if (reply, b"") in self.counts and (prefix := inbox_prefix(reply)):
            is_new = prefix not in self.inbox_prefixes
            if not is_new or len(self.inbox_prefixes) < MAX_INBOX_PREFIXES:
                self.inbox_prefixes[prefix] = self._context.now_us
                self.is_pressing |= is_new

    def review_inboxes(self, *, may_withhold: bool) -> None:
        now_us, prefixes = self._context.now_us, self.inbox_prefixes
        idle = [
            prefix for prefix, used_us in prefixes.items() if now_us - used_us > PREFIX_LASTS_US or not may_withhold
        ]
        for prefix in idle:
            del prefixes[prefix]
        self.disclose_inboxes(now_us if idle else now_us - WITHHELD_US)

    def disclose_inboxes(self, subscribed_by_us: int) -> None:
        while self._withheld and next(iter(self._withheld.values())) <= subscribed_by_us:
            interest, _ = self._withheld.popitem(last=False)
            self._changes[interest] = self._weight(interest, self.counts[interest])


def _has_wildcard(pattern: bytes) -> bool:
    return b"*" in pattern or b">" in pattern
