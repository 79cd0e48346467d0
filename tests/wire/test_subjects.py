import re
from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from overlayd.node.pattern_index import PatternIndex
from overlayd.wire.names import is_node_name
from overlayd.wire.subjects import is_pattern, is_plain_ascii_subject, is_subject


def dotted(*tokens):
    return st.lists(st.sampled_from(tokens), min_size=1, max_size=3).map(b".".join)


def matches(pattern, subject):
    wildcards = {b"*": rb"[^.]+", b">": rb".+"}
    return re.fullmatch(rb"\.".join(wildcards.get(token, re.escape(token)) for token in pattern.split(b".")), subject)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(st.booleans(), dotted(b"a", b"a*", b"*", b">").filter(is_pattern))),
    st.lists(dotted(b"a", b"b", b"a*", b"*"), min_size=1, max_size=4),
)
def test_the_index_agrees_with_regular_expressions(steps, subjects):
    index, patterns = PatternIndex(), set()
    for adding, pattern in steps:
        (index.add if adding else index.discard)(pattern, pattern)
        (patterns.add if adding else patterns.discard)(pattern)
        for subject in subjects:
            assert sorted(index.match(subject)) == sorted(each for each in patterns if matches(each, subject))


def test_the_index_stays_right_when_it_has_no_room_for_more_states(monkeypatch):
    monkeypatch.setattr("overlayd.node.pattern_index.MAX_STATE_ENTRIES", 500)
    index = PatternIndex()
    for place in range(6):
        index.add(b".".join(b"y" if each == place else b"*" for each in range(6)), place)
    for tokens in 2 * list(product([b"y", b"n"], repeat=6)):
        assert sorted(index.match(b".".join(tokens))) == [place for place in range(6) if tokens[place] == b"y"]


@pytest.mark.parametrize("text", [b"", b".", b"a.", b"a..b", b"a b", b"a\n", b">.a", b"a" * 4097])
def test_what_is_no_pattern(text):
    assert not is_pattern(text)


def test_a_subject_has_no_wildcard():
    assert [is_subject(text) for text in (b"a.b*", b"a.*", b"a.>")] == [True, False, False]


def test_the_quick_test_passes_the_plain_subjects_and_nothing_else():
    plain = bytes([code for code in range(256) if is_plain_ascii_subject(b"a.%c" % code)])
    assert plain == bytes(range(33, 127)).translate(None, b".*>")
    assert not any(map(is_plain_ascii_subject, [b"", b".a", b"a..b", b"a\n", b"a" * 4097]))


def test_node_names():
    assert is_node_name("São Paulo")
    assert not any(map(is_node_name, ["", " a", "a,b", "a\x1b[0m", "\ud800", "é" * 33]))
