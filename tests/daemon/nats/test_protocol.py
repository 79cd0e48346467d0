import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from overlayd.daemon.nats.protocol import MAX_LINE_BYTES, Command, Parser, Violation
from overlayd.node.api import Event

seeded = settings(derandomize=True, deadline=None, max_examples=40, database=None)
words = st.text("abc.*>é_", min_size=1, max_size=6).map(str.encode)
payloads = st.lists(st.sampled_from([b"\r\n", b"\n", b"PUB a 1", b"\0", b"x"]), max_size=5).map(b"".join)
events = st.builds(Event, words, payloads, words | st.just(b""), payloads)
commands = st.one_of(
    st.builds(Command, st.just(b"SUB"), st.lists(words, min_size=2, max_size=3)),
    st.sampled_from([Command(b"PING", []), Command(b"UNSUB", [b"1"]), Command(b"UNSUB", [b"1", b"20"])]),
)
scraps = st.sampled_from(
    [b"PUB", b"HPUB", b"SUB", b"UNSUB", b"CONNECT", b"PING", b" ", b"\t", b"\r\n", b"\n", b"0", b"2", b"-1", b"ab"]
) | st.sampled_from([b"PUB a 2\r\nab\r\n", b"PING\r\n", b"x" * (MAX_LINE_BYTES - 5)])


def encode(operation):
    if isinstance(operation, Command):
        return b" ".join([operation.verb, *operation.words]) + b"\r\n"
    subject, data, reply, headers = operation.subject, operation.data, operation.reply, operation.headers
    if headers:
        return b"HPUB %b %b %d %d\r\n%b%b\r\n" % (subject, reply, len(headers), len(headers + data), headers, data)
    return b"PUB %b %b %d\r\n%b\r\n" % (subject, reply, len(data), data)


def parse(pieces, most=1000, max_payload=100):
    parser, operations = Parser(max_payload), []
    for piece in pieces:
        parser.feed(piece)
        while len(taken := parser.take(most)) == most:
            operations += taken
        operations += taken
    return operations


def bytewise(data):
    return [data[i : i + 1] for i in range(len(data))]


@seeded
@given(st.lists(events | commands, max_size=4), st.integers(1, 3), st.integers(1, 4))
def test_reads_what_was_written_however_it_is_split(operations, repeats, most):
    operations = [each for each in operations for _ in range(repeats)]
    data = b"".join(map(encode, operations))
    assert parse(bytewise(data), most) == operations
    for cut in range(len(data) + 1):
        assert parse([data[:cut], data[cut:]], most) == operations


@seeded
@given(st.lists(scraps, max_size=20))
def test_nonsense_reads_the_same_however_it_is_split(pieces):
    whole = parse([b"".join(pieces)])
    assert parse(pieces) == parse(bytewise(b"".join(pieces))) == whole
    assert not any(isinstance(each, Violation) for each in whole[:-1])


def test_input_may_pile_up_before_any_is_taken():
    parser, data = Parser(100), b"PUB a 3\r\nabc\r\n" * 3
    parser.feed(data[:10])
    assert parser.take(5) == []
    for piece in bytewise(data[10:]):
        parser.feed(piece)
    assert parser.take(5) == [Event(b"a", b"abc")] * 3


def test_verbs_take_any_case_and_words_any_blanks():
    assert parse([b"pub\ta  r\t1\nx\r\n+OK\r\nPing\n"]) == [Event(b"a", b"x", b"r"), Command(b"PING", [])]


@pytest.mark.parametrize(
    ("data", "text"),
    [
        (b"GET / HTTP/1.1\r\n", "Unknown Protocol Operation"),
        (b"PUB a 1\r\nxyz\r\n", "Unknown Protocol Operation"),
        (b"PUB a\r\n", "Parser Error"),
        (b"PUB a -1\r\n", "Parser Error"),
        (b"PUB a 1_0\r\n", "Parser Error"),
        (b"PUB a " + b"9" * 4000 + b"\r\n", "Parser Error"),
        (b"HPUB a 3 2\r\n", "Parser Error"),
        (b"UNSUB 1 x\r\n", "Parser Error"),
        (b"PUB a 101\r\n", "Maximum Payload Violation"),
        (b"SUB " + b"a" * MAX_LINE_BYTES, "Maximum Control Line Exceeded"),
    ],
    ids=lambda value: value[:16],
)
def test_a_violation_is_told_at_once_and_ends_the_input(data, text):
    assert parse([b"PING\r\n" + data]) == [Command(b"PING", []), Violation(text)]
    assert parse([data, b"PING\r\n"]) == [Violation(text)]


def test_the_limits_themselves_are_allowed():
    line = b"SUB " + b"a" * (MAX_LINE_BYTES - 6) + b" 1"
    assert parse([line + b"\r\nPUB a 100\r\n" + bytes(100) + b"\r\n"]) == [
        Command(b"SUB", line.split()[1:]),
        Event(b"a", bytes(100)),
    ]
