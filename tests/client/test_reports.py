"""Scripts depend on these keys. They come from internal types, whose fields may be added to but not renamed."""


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
