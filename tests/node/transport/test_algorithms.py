"""Each algorithm of congestion control alone, on samples that are made up."""

import pytest

from overlayd.node.transport.congestion.bbr import MAX_REST_US, Bbr, State
from overlayd.node.transport.congestion.cubic import BETA, Cubic
from overlayd.node.transport.congestion.policer import Ledger, find_policing
from overlayd.node.transport.congestion.rate_limit import MAX_PADDING_BYTES, RateLimit
from overlayd.node.transport.congestion.signals import RateSample

RTT_US = 40_000


def sample(now_us, bps, queue_us=0, **fields):
    """Of 50 ms of packets, whose acknowledgement has just come."""
    ended_us = now_us - RTT_US - queue_us
    return RateSample(ended_us - 50_000, ended_us, bps, RTT_US, 1.0, queue_us, queue_us)._replace(**fields)


def limited(bps=4e6):
    """Overrun at one second, and cruising at two."""
    model = Bbr(100e6)
    model.on_sample(sample(1_000_000, bps, 100_000, stretch=3, queued_for_us=300_000), 1_000_000)
    model.advance(0, 1_300_000)
    assert (model.state, model.pacing_bps, model.confirmed_bps) == (State.CRUISE, bps, bps)
    return model


def until_probe(model, now_us):
    while model.state is not State.PROBE:
        now_us += 100_000
        model.advance(0, now_us)
    return now_us


def test_bbr_drains_a_queue_for_as_long_as_that_takes_and_no_longer():
    model = Bbr(100e6)
    model.on_sample(sample(1_000_000, 4e6, 100_000, stretch=3), 1_000_000)
    model.advance(0, 1_199_000)
    assert (model.state, model.pacing_bps) == (State.DRAIN, 2e6)
    model.advance(0, 1_200_000)
    assert (model.state, model.pacing_bps) == (State.CRUISE, 4e6)
    assert model.confirmed_bps == 0  # a host that stalled would have looked the same


@pytest.mark.parametrize(
    "harmless",
    [
        sample(1_000_000, 4e6, 100_000, queued_for_us=900_000),
        sample(1_000_000, 100e3, 100_000, stretch=2),
        sample(1_000_000, 4e6, loss=0.1, lasting_loss=0.1),
    ],
    ids=["a queue that does not grow", "a queue of others' packets", "random loss"],
)
def test_bbr_stays_open_through(harmless):
    model = Bbr(100e6)
    model.on_sample(harmless, 1_000_000)
    assert (model.state, model.pacing_bps) == (State.OPEN, 0)


def test_bbr_probes_soon_if_its_rate_is_used_and_ever_more_rarely_if_not():
    busy = limited()
    busy.advance(int(4e6 / 8 * 0.5), 1_800_000)
    assert (busy.state, busy.pacing_bps) == (State.PROBE, 5e6)

    idle, now_us, rests_s = limited(), 1_300_000, []
    for _ in range(6):
        began_us, now_us = now_us, until_probe(idle, now_us) + 200_000
        rests_s.append((now_us - began_us) // 1_000_000)
        idle.on_sample(sample(now_us, 4e6, 15_000, stretch=1.25), now_us)
    assert rests_s == [1, 4, 16, 64, MAX_REST_US // 1_000_000, MAX_REST_US // 1_000_000]


def test_bbr_ends_a_probe_at_two_percent_of_loss_and_opens_if_nothing_ends_it():
    model = limited()
    now_us = until_probe(model, 1_300_000) + 200_000
    model.on_sample(sample(now_us, 4.2e6, loss=0.03), now_us)
    assert (model.state, model.bottleneck_bps) == (State.DRAIN, 4.2e6)
    now_us = until_probe(model, now_us)
    for _ in range(7):
        now_us += 100_000
        model.on_sample(sample(now_us, min(100e6, model.pacing_bps or 100e6)), now_us)
    assert (model.state, model.confirmed_bps) == (State.OPEN, 0)


def test_bbr_forgets_a_share_beside_other_traffic_once_it_is_idle():
    model = limited()
    model.on_sample(sample(2_000_000, 1e6, 100_000, stretch=3), 2_000_000)
    assert (model.bottleneck_bps, model.confirmed_bps) == (1e6, 4e6)
    model.on_idle()
    assert model.bottleneck_bps == 4e6


def test_cubic_falls_returns_to_its_peak_and_then_grows_ever_faster():
    cubic = Cubic(100e6, 100_000, 0)
    plateau_s = (100e6 * 0.1 / 9600 * (1 - BETA) / 0.4) ** (1 / 3)  # K in RFC 9438, for a window of 1,042 packets
    rates = [cubic.rate_bps(int(1e6 * share * plateau_s)) for share in (0, 1, 2, 3)]
    assert rates == pytest.approx([75e6, 100e6, 125e6, 300e6], rel=0.01)


def test_an_overflow_caps_the_pace_until_the_other_flows_are_gone():
    limit = RateLimit(1e9)
    limit.on_sample(sample(1_000_000, 8e6, 10_000, loss=0.05, overflow_us=10_000), 1_000_000)
    limit.advance(0, 1_000_000)
    assert limit.pacing_bps == pytest.approx(BETA * 8e6 / 0.95)
    limit.advance(0, 10_000_000)
    assert limit.pacing_bps == 0


def test_a_probe_has_a_limited_amount_of_padding():
    limit = RateLimit(1e9)
    limit.model = limited()
    until_probe(limit.model, 1_300_000)
    assert limit.wants_padding
    limit.on_padding(MAX_PADDING_BYTES + 1)
    assert (limit.wants_padding, limit.model.state) == (False, State.OPEN)


@pytest.mark.parametrize("bucket_bytes", [10_000, 64_000, 256_000])
@pytest.mark.parametrize("policed", [(0, 1, 2), (0,)], ids=["all links", "one link"])
def test_a_policer_is_measured_whatever_its_bucket_if_all_links_pass_it(bucket_bytes, policed):
    ledgers, tokens = [Ledger() for _ in range(3)], bucket_bytes
    for number in range(2000):  # 60 Mbit/s, into 7
        link, tokens = number % 3, min(bucket_bytes, tokens + 140)
        passes = link not in policed or tokens >= 1200
        tokens -= 1200 * (passes and link in policed)
        ledgers[link].add(160 * number, 1200, 1200 * passes)
    policing = find_policing(ledgers, 0, 320_000)
    if len(policed) == 1:
        assert policing is None
    else:
        assert (policing.bps, policing.was_steady) == (pytest.approx(7e6, rel=0.02), True)
