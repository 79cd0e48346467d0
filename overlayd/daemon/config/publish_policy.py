"""How an event is to be sent: by its Overlay-* headers, or else by the settings file's rule for its subject."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from overlayd.cache import BoundedCache
from overlayd.daemon.units import parse_duration
from overlayd.node.api import PRIORITIES, Options, PublishError
from overlayd.node.pattern_index import PatternIndex
from overlayd.text import quoted
from overlayd.wire.names import is_node_name
from overlayd.wire.subjects import is_pattern, is_plain_ascii_subject, is_subject

MAX_CACHED = 2048
LONGEST_CACHED_BLOCK_BYTES = 2048

_is_block = re.compile(rb"NATS/1\.0(?: [ -~]*)?\r\n(?:[^\r\n]++\r\n)*+\r\n").fullmatch
_EMPTY_BLOCK = b"NATS/1.0\r\n\r\n"
_ANSWER_HEADERS = ("confirm", "receipt")

_Headers = tuple[tuple[str, bytes], ...]


class Rule(NamedTuple):
    """The options for the subjects that match a pattern, from the settings file."""

    pattern: bytes
    options: Options


class PublishPolicy(NamedTuple):
    """What to do with the events that have a certain subject and header block."""

    options: Options
    headers: bytes  # the block without its Overlay-* lines, which subscribers do not see
    confirm_to: bytes = b""  # where the publisher wants to hear that the node took the event
    receipt_to: bytes = b""
    refusal: str = ""  # why the event cannot be sent
    has_wildcard: bool = False  # which nats-server takes as a plain token, unless the client is pedantic


def one_of(*choices: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text.strip().lower() not in choices:
            raise ValueError(f"{quoted(text)} is not one of {', '.join(choices)}")
        return text.strip().lower()

    return parse


def _node_names(text: str) -> frozenset[str]:
    names = frozenset(filter(None, map(str.strip, text.split(","))))
    for name in names:
        if not is_node_name(name):
            raise ValueError(f"{quoted(name)} is not a node's name")
    return names


def _positive_duration(text: str) -> int:
    if not (duration_us := parse_duration(text)):
        raise ValueError("must be more than zero")
    return duration_us


# By the name that follows "Overlay-" and stands in a rule: the field of `Options`, and its parser.
CHOICES: dict[str, tuple[str, Callable[[str], Any]]] = {
    "to": ("to", _node_names),
    "objective": ("objective", one_of("min-sum", "min-max")),
    "algorithm": ("algorithm", lambda text: text.strip().lower()),
    "encoding": ("encoding", one_of("list", "bloom")),
    "delivery": ("reliable", lambda text: one_of("reliable", "best-effort")(text) == "reliable"),
    "deadline": ("deadline_us", _positive_duration),
    "delay-bound": ("delay_bound_us", _positive_duration),
    "priority": ("priority", one_of(*PRIORITIES)),
    "paths": ("paths", lambda text: int(one_of("1", "2")(text))),
}


def choose(options: Options, name: str, text: str) -> Options:
    """Raises ValueError for a wrong value."""
    field, parse = CHOICES[name]
    return options.but(**{field: parse(text)})


def is_text(subject: bytes) -> bool:
    """Client libraries decode subjects, and some stop for good at one that is not UTF-8."""
    return subject.isascii() or subject.decode(errors="ignore").encode() == subject


class PublishPolicies:
    """Works out a `PublishPolicy` once for each rule and header block."""

    def __init__(self, rules: Sequence[Rule]) -> None:
        self._options = [*(rule.options for rule in rules), Options()]
        self._rule_numbers: PatternIndex[int] = PatternIndex()
        for number, rule in enumerate(rules):
            self._rule_numbers.add(rule.pattern, number)
        self._has_rules = bool(rules)
        self._by_subject: BoundedCache[bytes, PublishPolicy] = BoundedCache(MAX_CACHED)
        self.cached = self._by_subject.get  # for an event without headers; faster than `look_up`
        self._by_block: BoundedCache[tuple[int, bytes], PublishPolicy] = BoundedCache(MAX_CACHED)  # and by rule
        # For blocks that differ only in other headers. The node finds its plans fastest by the same `Options` object.
        self._applied: BoundedCache[tuple[int, _Headers, bool], Options] = BoundedCache(MAX_CACHED)

    def look_up(self, subject: bytes, block: bytes) -> PublishPolicy:
        rule = min(self._rule_numbers.match(subject), default=-1) if self._has_rules else -1
        policy = self._by_block.get((rule, block))
        if policy is None:
            policy = self._work_out(rule, block)
            if len(block) <= LONGEST_CACHED_BLOCK_BYTES and not policy.confirm_to and not policy.receipt_to:
                self._by_block.put((rule, block), policy)
        if not is_plain_ascii_subject(subject):
            if is_pattern(subject) and is_text(subject):
                policy = policy._replace(has_wildcard=not is_subject(subject))
            else:
                policy = policy._replace(refusal=f"{quoted(subject)} is not a subject")
        return policy if block else self._by_subject.put(subject, policy)

    def _work_out(self, rule: int, block: bytes) -> PublishPolicy:
        options = self._options[rule]
        if block and not _is_block(block):
            return PublishPolicy(
                options, b"", refusal="headers must be NATS/1.0, lines ended by CRLF, and an empty line"
            )
        ours, others = _split_block(block)
        answers = dict(ours)
        confirm_to, receipt_to = answers.get("confirm", b""), answers.get("receipt", b"")
        try:
            for name, value in ours:
                if name in _ANSWER_HEADERS and not is_subject(value):
                    confirm_to = receipt_to = b""
                    raise PublishError(f"Overlay-{name.title()}: {quoted(value)} is not a subject to answer to")
            if ours:
                key = rule, tuple([pair for pair in ours if pair[0] not in _ANSWER_HEADERS]), bool(receipt_to)
                options = self._applied.get(key) or _apply(options, key[1], key[2])
                if len(block) <= LONGEST_CACHED_BLOCK_BYTES:
                    self._applied.put(key, options)
        except PublishError as error:
            return PublishPolicy(options, b"", confirm_to, receipt_to, str(error))
        return PublishPolicy(options, others, confirm_to, receipt_to)


def _split_block(block: bytes) -> tuple[list[tuple[str, bytes]], bytes]:
    """Returns the Overlay-* headers, by the rest of their names, and the block without them."""
    if b"overlay" not in block.lower():
        return [], block
    ours, others = [], []
    for line in block.split(b"\r\n"):
        name, _, value = line.partition(b":")
        name = name.strip().lower()
        if name == b"overlay-redelivered":
            continue  # a worker may pass a job's headers on with its result
        if name.startswith(b"overlay-"):
            ours.append((name.removeprefix(b"overlay-").decode(errors="surrogateescape"), value.strip()))
        else:
            others.append(line)
    rest = b"\r\n".join(others)
    return ours, b"" if rest == _EMPTY_BLOCK else rest


def _apply(options: Options, headers: _Headers, receipt: bool) -> Options:
    values: dict[str, bytes] = {}
    for name, value in headers:
        if name not in CHOICES:
            known = ", ".join(known.title() for known in (*CHOICES, *_ANSWER_HEADERS))
            raise PublishError(f"unknown header {quoted('Overlay-' + name.title())}; after Overlay- may come {known}")
        if name == "to" and name in values:
            value = values[name] + b"," + value
        elif values.get(name, value) != value:
            raise PublishError(f"Overlay-{name.title()} is given twice")
        values[name] = value
    changes: dict[str, Any] = {"receipt": receipt}
    for name, value in values.items():
        field, parse = CHOICES[name]
        try:
            changes[field] = parse(value.decode(errors="surrogateescape"))
        except ValueError as error:
            raise PublishError(f"Overlay-{name.title()}: {error}") from None
    # A rule's deadline belongs to its best-effort delivery, and goes with it when a header overrules that.
    if changes.get("reliable", options.reliable):
        changes.setdefault("deadline_us", None)
    return options.but(**changes)
