import socket
import threading

import pytest

from overlayd.daemon.net import resolver
from tests.nodes import formed
from tests.processes import until


class Names(dict):
    """Stands in for the DNS. A name maps to its hosts, or to an event for which a look-up hangs."""

    look_ups = 0

    def getaddrinfo(self, host, port, **options):
        self.look_ups += 1
        if isinstance(answer := self.get(host), threading.Event):
            answer.wait()
            answer = None
        if answer is None:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return [(0, 0, 0, "", (found, 0)) for found in answer]


@pytest.fixture
def names(monkeypatch):
    names = Names()
    monkeypatch.setattr(socket, "getaddrinfo", names.getaddrinfo)
    for constant in ("FIRST_PAUSE_S", "LONGEST_PAUSE_S", "LONGEST_UNANSWERED_PAUSE_S", "PATIENCE_S"):
        monkeypatch.setattr(resolver, constant, 0.02)
    return names


def port_of(daemon):
    return daemon.addresses["listen"].rpartition(":")[2]


async def test_a_name_that_resolves_late(nodes, names, caplog):
    seed = await nodes.start("seed")
    late = await nodes.start("late", join=f"seed.test:{port_of(seed)}")
    await until(lambda: "cannot look up seed.test" in caplog.text)
    names["seed.test"] = ["::1", "127.0.0.1"]
    await formed([seed, late])


async def test_a_name_that_changes_its_answer(nodes, names):
    seed = await nodes.start("seed")
    names["seed.test"] = ["127.0.0.2"]
    moved = await nodes.start("moved", join=f"seed.test:{port_of(seed)}")
    await until(lambda: names.look_ups > 1)
    names["seed.test"] = ["127.0.0.1"]
    await formed([seed, moved])


async def test_a_name_that_hangs_holds_up_no_other_and_takes_few_threads(nodes, names, caplog):
    names["stuck.test"] = release = threading.Event()
    seed = await nodes.start("seed")
    other = await nodes.start("other", join=["stuck.test", seed.addresses["listen"]])
    await formed([seed, other])
    await until(lambda: caplog.text.count("looking up stuck.test takes") > resolver.MAX_HANGING)
    assert names.look_ups == resolver.MAX_HANGING
    release.set()
    await until(lambda: names.look_ups > resolver.MAX_HANGING)


async def test_the_last_answer_outlives_a_failure_and_only_reachable_hosts_count(names):
    seen = []
    names["a.test"] = ["127.0.0.1", "::1"]
    following = resolver.Resolver(
        [resolver.Endpoint("a.test", 1)], [], lambda found: ":" not in found.host, lambda *change: seen.append(change)
    )
    following.start()
    await until(lambda: len(seen) == 2)
    names.clear()
    before = names.look_ups
    await until(lambda: names.look_ups > before + 2)
    following.stop()
    assert seen == [([], [], True), ([("127.0.0.1", 1)], [], False)]


async def test_a_join_list_may_include_the_node_itself(nodes, names):
    first = await nodes.start("first")
    address = first.addresses["listen"]
    first.close()
    names["all.test"] = ["127.0.0.1"]
    again = await nodes.start("again", listen=address, join=f"all.test:{port_of(first)}", alone_after="0s")
    await formed([again, await nodes.start("second", join=address)])
