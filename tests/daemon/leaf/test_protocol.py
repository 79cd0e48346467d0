import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from overlayd.daemon.leaf.protocol import (
    LOOP_DETECTED,
    MAX_LINE_BYTES,
    Interest,
    Message,
    Oversized,
    Parser,
    encode_interest,
    encode_message,
    encode_warning,
)
from overlayd.daemon.nats.protocol import Command, Violation
from overlayd.node.api import Event

seeded = settings(derandomize=True, deadline=None, max_examples=40, database=None)
words = st.text("ab.*>é|+", min_size=1, max_size=4).map(str.encode)
payloads = st.lists(st.sampled_from([b"\r\n", b"\n", b"LMSG a 1", b"\0"]), max_size=4).map(b"".join)
messages = st.builds(
    Message, st.builds(Event, words, payloads, words | st.just(b""), payloads), st.frozensets(words, max_size=3)
)
interests = st.builds(Interest, words, st.just(b""), st.integers(0, 1)) | st.builds(
    Interest, words, words, st.integers(0, 999)
)
scraps = st.sampled_from(b"LMSG HMSG LS+ LS- CONNECT -ERR PING INFO + | 0 2 101 -1 ab".split()) | st.sampled_from(
    [b" ", b"\t", b"\r\n", b"\n", b"LMSG a 2\r\nab\r\n", b"LMSG a 101\r\n", bytes(60)]
)


def parse(pieces):
    parser, operations = Parser(100), []
    for piece in pieces:
        parser.feed(piece)
        operations += iter(parser.take, None)
    return operations


def bytewise(data):
    return [data[i : i + 1] for i in range(len(data))]


@seeded
@given(st.lists(messages | interests, max_size=4))
def test_reads_what_was_written_however_it_is_split(operations):
    operations = [each for each in operations for _ in range(2)]
    data = b"".join(
        encode_message(each.event, sorted(each.queues)) if isinstance(each, Message) else encode_interest(*each)
        for each in operations
    )
    assert parse([data]) == parse(bytewise(data)) == operations


@seeded
@given(st.lists(scraps, max_size=20))
def test_nonsense_reads_the_same_however_it_is_split(pieces):
    whole = parse([b"".join(pieces)])
    assert parse(pieces) == parse(bytewise(b"".join(pieces))) == whole
    assert not any(isinstance(each, Violation) for each in whole[:-1])


def test_a_message_over_the_limit_is_skipped_and_never_kept():
    parser = Parser(100)
    parser.feed(b"LMSG big 1000000\r\n")
    assert parser.take() == Oversized(b"big")
    for _ in range(100):
        parser.feed(b"PING\r\nLS+ " * 1000)
        assert (parser.take(), parser.unread_bytes) == (None, 0)
    parser.feed(b"\r\nPONG\r\n")
    assert parser.take() == Command(b"PONG", [])


@pytest.mark.parametrize(
    ("data", "text"),
    [
        (b"PUB a 1\r\n", "Unknown Protocol Operation"),
        (b"LMSG a 1\r\nxyz\r\n", "Unknown Protocol Operation"),
        (b"LMSG a\r\n", "Parser Error"),
        (b"LMSG a -1\r\n", "Parser Error"),
        (b"LMSG a reply queue 1\r\n", "Parser Error"),
        (b"HMSG a 3 2\r\n", "Parser Error"),
        (b"LS+ a queue\r\n", "Parser Error"),
        (b"LS+ " + b"a" * MAX_LINE_BYTES, "Maximum Control Line Exceeded"),
    ],
    ids=lambda value: value[:16],
)
def test_a_violation_ends_the_input(data, text):
    assert parse([data, b"PING\r\n"]) == [Violation(text)]


def test_a_users_text_in_a_warning_is_only_text():
    warning = encode_warning(f"bad header: {LOOP_DETECTED}\r\nLS+ >")
    assert warning.count(b"\n") == 1
    assert LOOP_DETECTED.encode() not in warning
