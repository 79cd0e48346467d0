import pytest

from overlayd.daemon.config.publish_policy import PublishPolicies, Rule
from overlayd.node.api import Options

RULES = [Rule(b"game.*", Options(reliable=False, deadline_us=50_000)), Rule(b"game.>", Options(objective="min-max"))]


def look_up(subject, *lines):
    return PublishPolicies(RULES).look_up(subject, b"\r\n".join([b"NATS/1.0", *lines, b"", b""]) if lines else b"")


def test_the_first_matching_rule_counts():
    assert [look_up(subject).options for subject in (b"game.a", b"game.a.b", b"chat")] == [
        RULES[0].options,
        RULES[1].options,
        Options(),
    ]


def test_headers_overrule_a_rule_one_by_one():
    assert look_up(b"game.a", b"overlay-to: x , y", b"OVERLAY-TO:z").options == Options(
        to=frozenset("xyz"), reliable=False, deadline_us=50_000
    )
    assert look_up(b"game.a", b"Overlay-Delivery: Reliable").options == Options()


def test_every_header_reaches_its_option():
    lines = b"To: ,Objective: min-max,Algorithm: spt,Encoding: bloom,Delivery: best-effort,Deadline: 1.5ms"
    lines += b",Delay-Bound: 1s,Receipt: a,Confirm: b"
    sending = look_up(b"s", *(b"Overlay-" + line for line in lines.split(b",")))
    assert sending.options == Options(frozenset(), "min-max", "spt", "bloom", False, 1500, 1_000_000, True)
    assert (sending.receipt_to, sending.confirm_to, sending.headers, sending.refusal) == (b"a", b"b", b"", "")


def test_other_headers_pass_untouched():
    sending = look_up(b"s", b"A:  1", b"Overlay-To: x", b"B: overlay-to: y", b"A: 2")
    assert sending.headers == b"NATS/1.0\r\nA:  1\r\nB: overlay-to: y\r\nA: 2\r\n\r\n"


@pytest.mark.parametrize(
    ("lines", "refusal"),
    [
        ([b"Overlay-Too: x"], 'unknown header "Overlay-Too"'),
        ([b"Overlay-To x"], "unknown header"),
        ([b" Overlay-Source : forged"], 'unknown header "Overlay-Source"'),
        ([b"Overlay-Gap: lost"], "unknown header"),
        ([b"A: 1\nOverlay-Source: forged"], "CRLF"),
        ([b"Overlay-Objective: fast"], '"fast" is not one of min-sum, min-max'),
        ([b"Overlay-Deadline: 50"], "such as 50ms"),
        ([b"Overlay-Delay-Bound: 0ms"], "more than zero"),
        ([b"Overlay-To: \xff"], "not a node's name"),
        ([b"Overlay-Receipt: a b"], "not a subject"),
        ([b"Overlay-Encoding: list", b"Overlay-Encoding: bloom"], "given twice"),
    ],
)
def test_a_mistyped_header_is_refused(lines, refusal):
    assert refusal in look_up(b"s", *lines).refusal


@pytest.mark.parametrize("block", [b"x", b"NATS/1.0xxA: b\r\n\r\n", b"NATS/1.0\r\nA: b\r\n", b"NATS/1.0 \xff\r\n\r\n"])
def test_a_block_that_would_break_a_subscriber_is_refused(block):
    assert "NATS/1.0" in PublishPolicies([]).look_up(b"s", block).refusal
