"""One node's picture of the mesh, and its questions to the others."""

import pytest

from overlayd.node.api import Options
from overlayd.node.diagnostics import remote_state, snapshot
from overlayd.wire.messages import AskState
from tests.meshes import chain, pinned, subscribe


def ask(simulator, asker, asked):
    answer = asker.node.inspector.remote_state.latest(asked.node.context.id, simulator.clock_us(asker))
    simulator.touch(asker)
    return answer and snapshot.of_state(asker.node.members, answer, simulator.clock_us(asker))


def test_a_far_node_tells_its_links_paths_and_drops():
    simulator = chain(4)
    first, last = simulator.hosts[0], simulator.hosts[-1]
    simulator.inject(last, b"noise", first.address)
    assert ask(simulator, first, last) is None
    simulator.run(0.1)
    answer = ask(simulator, first, last)
    assert [(link["name"], round(link["delay_ms"])) for link in answer["links"]] == [("n2", 10)]
    assert [(path["name"], path["via"]) for path in answer["paths"]] == [
        ("n2", []),
        ("n1", ["n2"]),
        ("n0", ["n2", "n1"]),
    ]
    assert dict(answer["drops"]) == {"malformed": 1}


def test_a_long_table_is_cut_to_the_nearest(monkeypatch):
    monkeypatch.setattr(remote_state, "MAX_PATHS", 2)
    simulator = chain(5)
    answer = ask(simulator, simulator.hosts[4], simulator.hosts[4])
    assert ([path["name"] for path in answer["paths"]], answer["path_count"]) == (["n3", "n2"], 4)


def test_questions_and_answers_are_rationed():
    simulator = chain(2, uplink_bps=100e3)
    asker, asked = simulator.hosts
    before = asker.sent_bytes
    for _ in range(100):
        ask(simulator, asker, asked)
        simulator.run(0.02)
    assert asker.sent_bytes - before < 1500

    answers = []
    asker.node.inspector.remote_state.on_message = answers.append
    for _ in range(100):
        asker.node.forwarding.send_message(asked.node.context.id, AskState(asker.node.context.id))
        simulator.touch(asker)
        simulator.run(0.02)
    assert 1 <= len(answers) <= 10


@pytest.mark.parametrize(("most_surveyed", "links"), [(500, 3), (1, 2)])
def test_the_picture_has_nodes_links_and_subjects(monkeypatch, most_surveyed, links):
    monkeypatch.setattr(snapshot, "MAX_NODES_WITH_ALL_LINKS", most_surveyed)
    delays_ms = {(0, 1): 10, (0, 2): 15, (1, 2): 20}
    simulator = pinned(delays_ms)
    for pattern in (b"news", b"news.*", b"_INBOX.1"):
        subscribe(simulator, simulator.hosts[1:], pattern)
    drawn = {}
    list(
        snapshot.fill(
            simulator.hosts[0].node.table,
            simulator.hosts[0].node.members,
            simulator.hosts[0].node.link_map,
            simulator.hosts[0].node.context.now_us,
            drawn,
        )
    )
    sites = [int(node["name"][1]) for node in drawn["nodes"]]
    found = {tuple(sorted((sites[a], sites[b]))): round(delay_ms) for a, b, delay_ms in drawn["links"]}
    assert found == dict(list(delays_ms.items())[:links])
    assert drawn["subjects"] == ["news"]


def test_direct_unicast_sends_whole_copies_in_turn():
    simulator = chain(3, uplink_bps=8e6)
    source = simulator.hosts[0]
    made = source.node.forecast(None, 100_000, Options(), simulator.clock_us(source))
    first, second = sorted(source.node.inspector.forecaster.direct_unicast(made).arrival_ms.values())
    copy_ms = 110  # with the headers of its fragments
    assert (first + second, second > 2 * copy_ms) == (pytest.approx(3 * copy_ms + 10 + 20, rel=0.02), True)
