"""Scripts depend on these keys. They come from internal types, whose fields may be added to but not renamed."""

import copy
import dataclasses
import json
import pickle

import pytest

import overlayd
from overlayd.client.reports import Report


def lacking(keys, content):
    return set(keys.split()) - content.keys()


async def test_the_keys_of_the_reports_stay(nodes):
    mesh = await nodes.connect((await nodes.chain("a", "b"))[0])
    status, (link,), (path,) = await mesh.status(), await mesh.peers(), await mesh.routes()
    assert not lacking("name id version ready uptime_s addresses nodes absent links interests problems", status)
    assert not lacking("uplink_bps uplink_source load_bps queued_bytes retained_bytes counters drops clients", status)
    assert not lacking("listen clients http", status["addresses"])
    assert not lacking("connected held subscriptions counters", status["clients"])
    counters = status["clients"]["counters"]
    assert not lacking("connections connections_refused slow_consumers", counters)
    assert not lacking("published refused received missed unclaimed delivered dropped", counters)
    assert not lacking("name address delay_ms pinned age_s", link)
    assert not lacking("queued_bytes window_bytes sent_bytes received_bytes resent_packets", link)
    assert not lacking("name delay_ms hops alternatives uplink_bps load_bps", path)
    trace = await mesh.trace()
    assert not lacking("source subject size fragments planned measured slowest_path silent findings hops", trace)
    hop = trace["hops"][-1]
    assert not lacking("node parent receiver state planned measured", hop)
    assert not lacking("ahead_bytes window_bytes resent_packets announced_bps slow_uplink_bps", hop)
    assert not lacking("link_ms queue_ms arrival_ms", hop["planned"])


def untyped(value):
    """The keys in a report that have no attribute."""
    if isinstance(value, Report | overlayd.Plan):
        return [*(value.keys() - type(value).__annotations__.keys()), *untyped(list(value.values()))]
    return [key for each in value for key in untyped(each)] if isinstance(value, list) else []


async def test_reports_are_dicts_with_an_attribute_for_every_key(nodes):
    a, b = await nodes.chain("a", "b")
    mesh = await nodes.connect(a)
    await (await nodes.connect(b)).subscribe("s")
    status, plan, trace = await mesh.status(), await mesh.plan("s"), await mesh.trace("s")
    for report in (status, plan, trace, *await mesh.peers(), *await mesh.routes()):
        assert isinstance(report, dict)
        assert json.loads(json.dumps(report)) == report == copy.deepcopy(report) == pickle.loads(pickle.dumps(report))
        assert untyped(report) == [], "annotate these in overlayd/client/reports.py"
    assert status.clients.connected == status["clients"]["connected"] == 1
    assert trace.hops[1].measured.arrival_ms == trace["measured"]["max_ms"]
    assert plan.children == plan["children"] == dataclasses.asdict(plan)["children"] == {"a": ["b"]}


def test_reports_bear_the_keys_of_newer_and_older_nodes():
    status = overlayd.Status._of({"name": "a", "clients": {"new": 1}, "newer": [{}]})
    assert (status["newer"], status.clients["new"], status.clients.held, status.links) == ([{}], 1, None, None)
    assert "links" not in status
    with pytest.raises(AttributeError, match="nmae"):
        _ = status.nmae
    plan = overlayd.Plan._of({"children": {}, "arrival_ms": {}, "mean_ms": 1, "max_ms": 2, "settled": True, "new": 3})
    assert (plan.max_ms, plan["new"]) == (2, 3)
