"""Files as users have stored them. The samples never change: a new format gets a new folder."""

import argparse
from pathlib import Path

from overlayd.daemon.config.flags import load_settings
from overlayd.daemon.config.publish_policy import Rule
from overlayd.daemon.config.settings import Settings
from overlayd.lab.emulation.network import Fault, Folder
from overlayd.lab.problem_file import read_problem
from overlayd.lab.testbed import control
from overlayd.node.api import Options

FORMAT_1 = Path(__file__).with_name("format-1")


def test_settings_and_keys():
    game = Options(algorithm="msdom-e", encoding="bloom", reliable=False, deadline_us=50_000)
    prices = Options(to=frozenset({"tokyo", "paris"}), objective="min-max", delay_bound_us=200_000)
    assert load_settings(argparse.Namespace(config=FORMAT_1 / "settings.toml"), {}) == Settings(
        name="paris",
        listen=("127.0.0.1", 7000),
        joins=(("tokyo.example", 7464), ("::1", 7001)),
        peers=(("127.0.0.2", 7464),),
        keys=(bytes(range(32)), bytes(range(32, 64))),
        uplink_bps=10e6,
        clients=("127.0.0.1", 4000),
        http=None,
        advertised=(("192.0.2.1", 7000),),
        choose_links=False,
        max_fanout=3,
        price=2.5,
        max_event_bytes=2 << 20,
        retention_us=60_000_000,
        retention_bytes=128 << 20,
        alone_after_us=3_000_000,
        socket_buffer_bytes=1 << 20,
        token="sesame",
        user="reader",
        password="open",
        tls_cert=FORMAT_1 / "node.pem",
        tls_key=FORMAT_1 / "node.key",
        tls_ca=FORMAT_1 / "ca.pem",
        tls_first=True,
        max_connections=50,
        max_subscriptions=500,
        max_pending_bytes=1_000_000,
        ping_interval_us=30_000_000,
        lame_duck_us=2_000_000,
        log_level="warning",
        log_format="json",
        print_addresses=True,
        rules=(Rule(b"game.*.position", game), Rule(b"prices.>", prices)),
    )


def test_a_problem():
    problem, names = read_problem(FORMAT_1 / "problem.json")
    assert (names, problem.source, problem.receivers) == (["a", "b", "c"], 0, (1, 2))
    assert problem.graph.links() == [(0, 1, 20), (1, 2, 7)]
    by_node = zip(problem.send_ms, problem.max_fanout, problem.weights, problem.prices, strict=True)
    assert list(by_node) == [(10, 3, 1, 0), (5, 1, 1, 2), (4, 3, 3, 0)]
    assert (problem.fragments, problem.delay_bound_ms, problem.switch_ms) == (2, 90, {2: (1, 6)})


def test_a_testbed():
    testbed = control.Testbed(folder := Folder(FORMAT_1 / "testbed"))
    network = testbed.network
    assert (network.names, network.uplink_bps) == (["frankfurt", "new-york"], [10e6, 1e6])
    assert round(network.one_way_ms[0][1]) == round(network.one_way_ms[1][0]) == 50
    assert folder.faults() == [Fault("loss", value=0.05), Fault("delay", "frankfurt", "new-york", True, 50)]
    assert [node["state"] for node in testbed.status()] == ["down", "down"]
    assert testbed.hosts._node_flags == ["--retention=10s"]
