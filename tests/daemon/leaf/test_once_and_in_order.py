"""Nothing echoes, loops, comes twice or overtakes, however servers are attached."""

from unittest import mock

import pytest

from overlayd.daemon.leaf import attachment, connection, fences
from tests.daemon.leaf.leaves import PORT, WireLeaf, attached, clients, full, port, until_attached
from tests.nats_servers import ANY_PORT, everybody_knows, pending
from tests.nodes import formed
from tests.processes import until


@pytest.mark.parametrize("places", [(0, 0, 0), (0, 1, 1)], ids=["at one node", "at two nodes"])
async def test_a_cluster_gets_everything_once(nodes, servers, client, places):
    daemons = await nodes.chain("a", "b", **PORT)
    cluster = await servers.cluster("site", *(port(daemons[place]) for place in places))
    addresses = [*(server.clients for server in cluster), *map(clients, daemons)]
    members = [await client(address) for address in addresses]
    plain = [await member.subscribe("s") for member in members]
    groups = {
        "everywhere": [await member.subscribe("s", "everywhere") for member in members],
        "inside": [await member.subscribe("s", "inside") for member in members[1:3]],
        "outside": [await members[-1].subscribe("s", "outside")],
    }
    await everybody_knows(members)
    sent = [b"%d/%d" % (place, number) for place in range(len(members)) for number in range(20)]
    for data in sent:
        await members[int(data[:1])].publish("s", data)
    await everybody_knows(members)
    for subscription in plain:
        assert sorted(await pending(subscription)) == sorted(sent)
    for workers in groups.values():
        assert sorted([data for worker in workers for data in await pending(worker)]) == sorted(sent)


async def test_a_clusters_own_traffic_stays_off_the_mesh(nodes):
    a, b = await nodes.chain("a", "b", **PORT)
    await WireLeaf.attach(nodes, b, "two", b"LS+ s\r\n", cluster="site")
    await b.sync()
    one = await WireLeaf.attach(nodes, a, "one", cluster="site")
    assert await one.exchange() == b""
    outsider = await nodes.wire(b)
    outsider.send(b"SUB s 1\r\n")
    assert await one.next() == b"LS+ s\r\n"
    outsider.close()
    assert await one.next() == b"LS- s\r\n"


async def test_a_leaf_that_moves_gets_nothing_again_from_a_node_that_lags(nodes):
    """`behind` is cut off while `first` hands the leaf an event. The leaf moves there, and then the event arrives."""
    first, source, behind = await nodes.chain("first", "source", "behind", **PORT)
    witness, publisher = await nodes.wire(behind), await nodes.wire(source)
    await witness.exchange(b"SUB s 1\r\n")
    leaf = await WireLeaf.attach(nodes, first, says=b"LS+ s\r\n")
    await first.sync(), await behind.sync()
    behind.tap.loses = lambda address: True
    source.tap.loses = lambda address: address[1] == int(behind.addresses["listen"].rpartition(":")[2])
    publisher.publish(b"s", b"old")
    await leaf.until(b"LMSG s 3\r\nold\r\n")
    leaf.close()
    moved = await WireLeaf.attach(nodes, behind, says=b"LS+ s\r\n")  # once `behind` has given up on the others
    behind.tap.loses = source.tap.loses = lambda address: False
    assert await witness.next() == b"MSG s 1 3\r\nold\r\n"
    await behind.sync()
    publisher.publish(b"s", b"new")
    assert not [each for each in await moved.until(b"LMSG s 3\r\nnew\r\n") if each.startswith(b"LMSG")]


async def test_a_marker_follows_the_events_that_its_source_still_holds(nodes):
    source, node = await nodes.chain("source", "node", **PORT)
    await (await nodes.wire(node)).exchange(b"SUB s 1\r\n")
    await node.sync()
    publisher = await nodes.wire(source)
    with full(source):
        await publisher.exchange(b"PUB s 3\r\nold\r\n")
        leaf = await WireLeaf.attach(nodes, node, says=b"LS+ s\r\n")
        await (await nodes.wire(source)).exchange(b"PUB s 3\r\nnew\r\n")
    assert await leaf.until(b"LMSG s 3\r\nnew\r\n") == [b"LS+ s\r\n"]


async def test_a_marker_that_was_lost_is_asked_for_again(nodes, monkeypatch):
    monkeypatch.setattr(fences, "ASK_AGAIN_US", 100_000)
    source, node = await nodes.chain("source", "node", **PORT)
    with mock.patch.object(source.leaf_port, "on_interest_change"):
        await WireLeaf.attach(nodes, node, says=b"LS+ s\r\n")
    publisher = await nodes.wire(source)
    await until(lambda: publisher.publish(b"s") or attached(node)["leaf"]["sent_events"])


@pytest.mark.parametrize("place", [0, 1], ids=["to the same node", "to another node"])
async def test_a_leaf_that_comes_back_does_not_overtake_its_held_messages(nodes, place):
    daemons = await nodes.chain("a", "b", "c", **PORT)
    subscriber = await nodes.wire(daemons[2])
    await subscriber.exchange(b"SUB s 1\r\n")
    await daemons[2].sync()
    leaf = await WireLeaf.attach(nodes, daemons[0])
    with full(daemons[0]):
        await leaf.exchange(b"LMSG s 1\r\n1\r\n")
        leaf.close()
        again = await WireLeaf.attach(nodes, daemons[place])
        again.send(b"LMSG s 1\r\n2\r\n")
        await again.until(b"PONG\r\n")  # which a leaf gets unasked while it is held
    assert [await subscriber.next() for _ in range(2)] == [b"MSG s 1 1\r\n1\r\n", b"MSG s 1 1\r\n2\r\n"]


async def test_a_leaf_that_moves_does_not_overtake_its_events_on_a_slow_uplink(nodes):
    fast, last = await nodes.chain("fast", "last", **PORT)
    slow = await nodes.start("slow", peer=last.addresses["listen"], uplink="2Mbit", **PORT)
    await formed([fast, last, slow])
    subscriber = await nodes.wire(last)
    await subscriber.exchange(b"SUB s 1\r\n")
    await last.sync()
    leaf = await WireLeaf.attach(nodes, slow)
    await leaf.exchange(b"LMSG s 150000\r\n%b\r\n" % bytes(150_000))
    leaf.close()
    (await WireLeaf.attach(nodes, fast)).send(b"LMSG s 0\r\n\r\n")
    assert [(await subscriber.next()).split()[3] for _ in range(2)] == [b"150000", b"0"]


async def test_a_dead_connection_gives_way_to_the_servers_new_one(nodes, monkeypatch):
    monkeypatch.setattr(connection, "CONTESTED_DEAD_AFTER_US", 1_000_000)
    a, b = await nodes.chain("a", "b", **PORT)
    dead = await WireLeaf.attach(nodes, a)
    await WireLeaf.attach(nodes, b)
    assert not attached(a)
    assert b"Stale Connection" in await dead.next()


async def test_a_pause_of_the_node_does_not_count_against_a_leaf(nodes):
    daemon = await nodes.start("a", **PORT)
    await WireLeaf.attach(nodes, daemon)
    [leaf] = daemon.leaf_port.connections
    leaf._ping()
    with mock.patch.object(connection, "now_us", return_value=connection.now_us() + 2 * connection.DEAD_AFTER_US):
        leaf.tick()
    assert attached(daemon)


@pytest.mark.parametrize("place", [0, 1], ids=["to the same node", "to another node"])
async def test_a_second_remote_is_refused(nodes, servers, client, caplog, monkeypatch, place):
    monkeypatch.setattr(attachment, "CONTEST_US", 200_000)
    daemons = await nodes.chain("a", "b", **PORT)
    second = f"}}, {{ url: 'nats-leaf://other@{port(daemons[place])}'"
    server = await servers.leaf("twice", port(daemons[0]), remote=second)
    inside, outside = await client(server.clients), await client(clients(daemons[0]))
    subscriptions = [await inside.subscribe("s"), await outside.subscribe("s")]
    await everybody_knows([inside, outside])
    await inside.publish("s", b"in")
    await outside.publish("s", b"out")
    await everybody_knows([inside, outside])
    assert [sorted(await pending(each)) for each in subscriptions] == [[b"in", b"out"]] * 2
    await server.until_logged("one remote, which may list several URLs")
    assert "one remote, which may list several URLs" in caplog.text
    assert sum(len(attached(daemon)) for daemon in daemons) == 1


async def test_of_two_live_servers_with_one_name_the_first_stays(nodes, servers, monkeypatch):
    monkeypatch.setattr(attachment, "CONTEST_US", 200_000)
    a, b = await nodes.chain("a", "b", **PORT)
    await servers.leaf("twin", port(b))
    await until_attached(b, "twin")
    await (await servers.leaf("twin", port(a))).until_logged('a server named "twin" is attached to node b')
    assert (list(attached(a)), list(attached(b))) == ([], ["twin"])


async def test_a_loop_through_other_servers_is_broken(nodes, servers, caplog):
    a, b = await nodes.chain("a", "b", **PORT)
    below = []
    for daemon in a, b:
        remotes = f"remotes [{{ url: 'nats-leaf://{port(daemon)}' }}]"
        below.append(await servers.start(f"listen: {ANY_PORT}\nleafnodes {{ listen: '{ANY_PORT}', {remotes} }}"))
    await until(lambda: attached(a) and attached(b))
    one, other = [await server.address("leafnode") for server in below]
    await servers.leaf("both", one, remote=f"}}, {{ url: 'nats-leaf://{other}'")
    await until(lambda: any("also reaches overlayd through another" in server.log for server in below))
    assert "also reaches overlayd through another" in caplog.text
    assert not attached(a) or not attached(b)


@pytest.mark.parametrize(
    ("config", "reason"),
    [
        ({"remote": "hub: true"}, "a remote with hub: true"),
        ({"remote": "account: '$SYS'", "more": "system_account: '$SYS'\naccounts { '$SYS': {} }"}, "system account"),
        (
            {"more": f"system_account: S\naccounts {{ S: {{}} }}\ngateway {{ name: leaf, listen: '{ANY_PORT}' }}"},
            "a server with gateways",
        ),
    ],
    ids=["hub", "system account", "gateways"],
)
async def test_what_cannot_be_made_safe_is_refused_in_both_logs(nodes, servers, caplog, config, reason):
    daemon = await nodes.start("a", **PORT)
    await (await servers.leaf("leaf", port(daemon), **config)).until_logged(reason)
    assert reason in caplog.text and "attached leaf" not in caplog.text


async def test_a_leaf_leaves_nothing_behind(nodes):
    a, b = await nodes.chain("a", "b", **PORT)
    leaf = await WireLeaf.attach(nodes, a, says=b"LS+ s\r\nLS+ s q 5\r\n", cluster="site")
    await until_attached(a, "leaf")
    leaf.close()
    await until(lambda: not a.leaf_port.connections and not a.node.members.own_interests.counts)
    await a.sync()
    assert b.status()["leaves_in_mesh"] == []
    assert await (await WireLeaf.attach(nodes, b, "other")).exchange() == b""
