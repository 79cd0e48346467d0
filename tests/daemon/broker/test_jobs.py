"""What clients see when a worker, a responder or a named node goes away."""

import json

from tests.processes import until


async def worker(nodes, daemon):
    wire = await nodes.wire(daemon, headers=True)
    await wire.exchange(b"SUB jobs workers 1\r\n")
    await daemon.sync()
    return wire


async def test_jobs_beyond_a_worker_s_limit_go_to_another_and_plain_subscribers_get_each_once(nodes):
    source, near, far = await nodes.chain("source", "near", "far")
    first, publisher, watcher = await worker(nodes, near), await nodes.wire(source), await nodes.wire(far)
    await first.exchange(b"UNSUB 1 1\r\n")
    await watcher.exchange(b"SUB jobs 1\r\n")
    await far.sync()
    publisher.send(b"".join(b"PUB jobs 1\r\n%d\r\n" % number for number in range(3)))
    jobs = [b"MSG jobs 1 1\r\n%d\r\n" % number for number in range(3)]
    assert await first.next() == jobs[0]
    second = await nodes.wire(far)
    second.send(b"SUB jobs workers 1\r\n")
    assert [await second.next() for _ in jobs[1:]] == jobs[1:]
    assert await watcher.exchange() == b"".join(jobs)


async def test_when_a_node_dies_its_job_is_marked_and_its_requests_have_no_responders(nodes):
    source, doomed = await nodes.chain("source", "doomed")
    await worker(nodes, doomed)
    client = await nodes.wire(source, headers=True, no_responders=True)
    await client.exchange(b"SUB inbox 1\r\n")
    doomed.close()
    client.publish(b"jobs", b"job", b"Kind: test")
    await until(lambda: source.status()["absent"], "the node to be missed")

    client.publish(b"jobs", b"request", reply=b"inbox")
    assert b"NATS/1.0 503" in await client.next()
    client.publish(b"other", b"", b"Overlay-To: source,doomed", b"Overlay-Confirm: inbox")
    assert json.loads((await client.next()).splitlines()[1]) == {"nodes": 0, "absent": ["doomed"]}

    substitute = await nodes.wire(source, headers=True)
    substitute.send(b"SUB jobs workers 1\r\n")
    assert (await substitute.next()).endswith(b"NATS/1.0\r\nKind: test\r\nOverlay-Redelivered: true\r\n\r\njob\r\n")
    assert await substitute.exchange() == b""
