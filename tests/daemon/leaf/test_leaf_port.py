"""The guards and limits of the leaf port, and what it says to a leaf."""

import asyncio
import json
import urllib.request

import pytest

from overlayd.cli import main
from overlayd.daemon.config.files import SettingsError
from overlayd.daemon.config.settings import make_settings
from overlayd.daemon.leaf import client as leaf_client
from overlayd.daemon.leaf import connection
from overlayd.daemon.nats import accepting
from tests.certificates import write_certificate
from tests.daemon.leaf.leaves import PORT, WireLeaf, attached, clients, port, until_attached
from tests.nats_servers import known, pending
from tests.nodes import Wire
from tests.processes import PATIENCE_S, until


def test_the_port_is_off_by_default_and_needs_credentials_beyond_loopback():
    assert make_settings().leafnodes is None
    assert make_settings(leafnodes="127.0.0.1").leafnodes.port == 7422
    assert make_settings(leafnodes="0.0.0.0", token="t").leafnodes.host == "0.0.0.0"
    with pytest.raises(SettingsError, match=r"--leafnodes 0\.0\.0\.0:7422 is beyond loopback"):
        make_settings(leafnodes="0.0.0.0")


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({}, b"Authorization Violation"),
        ({"auth_token": "wrong"}, b"Authorization Violation"),
        ({"user": "wrong"}, b"Authorization Violation"),
        ({"user": "t", "pass": "x"}, b"Authorization Violation"),
        ({"auth_token": "t", "cluster": "site", "version": "2.9.10"}, b"it needs 2.10.2 or later"),
        ({"auth_token": "t", "lang": "python"}, b"this port is for leaf nodes"),
        ({"auth_token": "t", "cluster": "x" * 300}, b"at most 256 letters"),
    ],
)
async def test_a_wrong_connect_is_refused(nodes, options, error):
    daemon = await nodes.start("a", token="t", **PORT)
    said = await (await WireLeaf.greet(nodes, daemon, says=b"LS+ s\r\n", **options)).exchange()
    assert error in said and said.endswith(b"<closed>")
    assert not daemon.status()["interests"]


@pytest.mark.parametrize("options", [{"version": "2.9.10"}, {"version": "2.10.2", "cluster": "site"}])
async def test_an_older_server_attaches_with_the_token_as_its_user(nodes, options):
    daemon = await nodes.start("a", token="t", **PORT)
    await WireLeaf.attach(nodes, daemon, user="t", **options)
    assert attached(daemon)["leaf"]["version"] == options["version"]


async def test_silence_and_too_many_connections_are_refused(nodes, monkeypatch):
    daemon = await nodes.start("a", max_connections=1, **PORT)
    first = await WireLeaf.attach(nodes, daemon)
    assert b"Maximum Connections" in await (await Wire.open(port(daemon), greet=False)).next()
    first.close()
    await until(lambda: not daemon.leaf_port.connections)
    monkeypatch.setattr(accepting, "GREETING_S", 0.01)
    assert b"Authentication Timeout" in await (await Wire.open(port(daemon), greet=False)).next()


@pytest.mark.parametrize("first", [False, True])
async def test_a_server_attaches_with_a_password_and_a_certificate(nodes, servers, tmp_path, first):
    pem = write_certificate(tmp_path / "both.pem")
    daemon = await nodes.start("a", user="u", password="p", tls_cert=pem, tls_ca=pem, tls_first=first, **PORT)
    tls = f"tls {{ ca_file: '{pem}', cert_file: '{pem}', key_file: '{pem}', handshake_first: {first}, timeout: 60 }}"
    wrong = await servers.leaf("wrong", f"u:x@{port(daemon)}", remote=tls)
    await servers.leaf("right", f"u:p@{port(daemon)}", remote=tls)
    await wrong.until_logged("Authorization Violation")
    await until_attached(daemon, "right")


async def test_what_is_over_a_limit_is_refused_and_the_leaf_stays(nodes, monkeypatch):
    monkeypatch.setattr(leaf_client, "WARNING_INTERVAL_US", 0)
    daemon = await nodes.start("a", max_subscriptions=1, max_event="1KiB", **PORT)
    leaf = await WireLeaf.attach(nodes, daemon)
    assert b"--max-subscriptions" in await leaf.exchange(b"LS+ a\r\nLS+ b\r\n")
    assert b"--max-event" in await leaf.exchange(b"LMSG s 2000\r\n%b\r\n" % bytes(2000))
    assert b"Overlay-Nonsense" in await leaf.exchange(b"HMSG s 33 33\r\nNATS/1.0\r\nOverlay-Nonsense: 1\r\n\r\n\r\n")
    assert await leaf.exchange() == b""


async def test_a_leaf_hears_what_others_want_and_gets_each_event_once(nodes):
    a, b = await nodes.chain("a", "b", **PORT)
    leaf = await WireLeaf.attach(nodes, a, says=b"LS+ own.>\r\nLS+ own.*\r\nLS+ own.x one 3\r\nLS+ own.x two 1\r\n")
    near, far = await nodes.wire(a), await nodes.wire(b)
    near.send(b"SUB jobs q 1\r\nSUB $SYS.> 2\r\n")
    assert await leaf.next() == b"LS+ jobs q 1\r\n"
    far.send(b"SUB jobs q 1\r\nSUB jobs q 2\r\n")
    assert await leaf.until(b"LS+ jobs q 3\r\n") in ([], [b"LS+ jobs q 2\r\n"])
    await a.sync()
    far.send(b"PUB own.x 1\r\nx\r\nUNSUB 1\r\nUNSUB 2\r\n")
    near.close()
    events = [each for each in await leaf.until(b"LS- jobs q\r\n") if each.startswith(b"LMSG")] or [await leaf.next()]
    assert events in ([b"LMSG own.x | one two 1\r\nx\r\n"], [b"LMSG own.x | two one 1\r\nx\r\n"])
    assert await leaf.exchange() == b""


async def test_a_leaf_may_answer_a_request_before_it_has_heard_of_the_inbox(nodes, monkeypatch):
    monkeypatch.setattr(leaf_client, "REPLY_LASTS_US", 50_000)
    daemon = await nodes.start("a", **PORT)
    leaf = await WireLeaf.attach(nodes, daemon, says=b"LS+ ask\r\n")
    (await nodes.wire(daemon)).publish(b"ask", reply=b"inbox")
    assert await leaf.until(b"LS- inbox\r\n") == [b"LS+ inbox\r\n", b"LMSG ask inbox 0\r\n\r\n"]


async def test_a_leaf_hears_of_the_inboxes_of_a_client_that_makes_one_for_each_request(nodes):
    a, b = await nodes.chain("a", "b", **PORT)
    leaf = await WireLeaf.attach(nodes, a, says=b"LS+ ask\r\n")
    await a.sync()
    asker = await nodes.wire(b)
    asker.send(b"SUB _INBOX.one 1\r\nPUB ask _INBOX.one 0\r\n\r\nSUB _INBOX.two 2\r\nSUB last 3\r\n")
    assert b"LS+ _INBOX.two\r\n" in await leaf.until(b"LS+ last\r\n")


async def test_a_request_that_finds_nobody_after_all_gets_no_responders_unless_the_site_may_answer(nodes):
    leaf = await WireLeaf.attach(nodes, await nodes.start("a", **PORT), says=b"LS+ inbox\r\nLS+ ours q 1\r\n")
    assert b"NATS/1.0 503" in await leaf.exchange(b"LMSG gone inbox 0\r\n\r\n")
    assert await leaf.exchange(b"LMSG ours inbox 0\r\n\r\n") == b""


async def test_headers_and_rules_apply_to_a_leaf(nodes, servers, client):
    a, b = await nodes.chain("a", "b", rules=[{"subject": "s.home", "to": "a"}], **PORT)
    publisher = await client((await servers.leaf("leaf", port(a))).clients)
    near, far = await client(clients(a)), await client(clients(b))
    at_a, at_b, receipts = await near.subscribe("s.*"), await far.subscribe("s.*"), await publisher.subscribe("receipt")
    await known(near, publisher)
    await known(far, publisher)
    await publisher.publish("s.home", b"by rule")
    await publisher.publish("s.x", b"by header", headers={"Overlay-To": "b", "Overlay-Receipt": "receipt", "K": "v"})
    assert json.loads((await receipts.next_msg(PATIENCE_S)).data)["reached"] == ["b"]
    message = await at_b.next_msg(PATIENCE_S)
    assert (message.data, message.headers) == (b"by header", {"K": "v"})
    await known(near, publisher)
    assert await pending(at_a) == [b"by rule"]


async def test_a_group_shares_its_jobs_by_the_workers_behind_each_leaf(nodes):
    daemon = await nodes.start("a", **PORT)
    await WireLeaf.attach(nodes, daemon, "many", b"LS+ jobs q 1\r\nLS+ jobs q 9\r\n")
    await WireLeaf.attach(nodes, daemon, "one", b"LS+ jobs q 1\r\n")
    await (await nodes.wire(daemon)).exchange(b"PUB jobs 0\r\n\r\n" * 2000)
    shares = {name: leaf["sent_events"] for name, leaf in attached(daemon).items()}
    assert sum(shares.values()) == 2000 and 100 < shares["one"] < 300  # seven standard deviations


async def test_system_and_jetstream_subjects_stay_on_their_side(nodes):
    daemon = await nodes.start("a", **PORT)
    leaf = await WireLeaf.attach(nodes, daemon, says=b"LS+ >\r\nLS+ $SYS.REQ.>\r\nLS+ $JS.API.>\r\nLS+ $LDS.x\r\n")
    assert attached(daemon)["leaf"]["subscriptions"] == 1
    wire = await nodes.wire(daemon, echo=False)
    await wire.exchange(b"SUB > 1\r\nPUB $JS.API.INFO 0\r\n\r\nPUB $SYS.x 0\r\n\r\n")
    assert await leaf.exchange(b"LMSG $SYS.x 0\r\n\r\nLMSG $OVERLAY.STATUS r 0\r\n\r\n") == b"LS+ >\r\n"
    assert await wire.exchange() == b""


async def test_a_slow_leaf_is_cut_off_and_holds_up_nobody(nodes):
    daemon = await nodes.start("a", max_pending="256KiB", **PORT)
    await WireLeaf.attach(nodes, daemon, "slow", b"LS+ s\r\n", receive_buffer=4096)
    healthy, publisher = await WireLeaf.attach(nodes, daemon, "healthy", b"LS+ s\r\n"), await nodes.wire(daemon)
    assert await healthy.next() == b"LS+ s\r\n"
    while "slow" in attached(daemon):
        publisher.publish(b"s", bytes(100_000))
        await healthy.until(b"LMSG s 100000\r\n%b\r\n" % bytes(100_000))
    assert daemon.broker.counters.slow_consumers == 1
    assert list(attached(daemon)) == ["healthy"]


async def test_a_dead_leaf_is_found_out(nodes, servers, monkeypatch, caplog):
    daemon = await nodes.start("a", ping_interval="10ms", **PORT)
    server = await servers.leaf("leaf", port(daemon))
    await until_attached(daemon, "leaf")
    server.freeze()
    monkeypatch.setattr(connection, "DEAD_AFTER_US", 100_000)
    await until_attached(daemon)
    assert "Stale Connection" in caplog.text


async def test_leaves_show_in_the_status_and_the_metrics(nodes, capsys):
    a, b = await nodes.chain("a", "b", http="127.0.0.1:0", **PORT)
    leaf = await WireLeaf.attach(nodes, a, "paris-1", b"LS+ s\r\n", cluster="paris")
    await leaf.exchange(b"LMSG t 0\r\n\r\n")
    assert b.status()["leaves_in_mesh"] == [{"name": "paris-1", "node": "a"}]
    await asyncio.to_thread(main, ["status", "--server", clients(a)])
    assert "paris-1 of cluster paris at 127.0.0.1, 1 subscription, 1 event from it" in capsys.readouterr().out
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    metrics = await asyncio.to_thread(lambda: opener.open(f"http://{a.addresses['http']}/metrics").read().decode())
    assert "overlayd_leaves 1.0" in metrics
    assert 'overlayd_leaf_received_events_total{cluster="paris",leaf="paris-1"} 1.0' in metrics
