"""Names that come and go, and inboxes that are not worth an advertisement."""

import pytest

from overlayd.node.api import Event, Options, PublishError, Receipt, Synced
from tests.meshes import chain, is_whole, notices, pinned, received, subscribe, warnings

BOTH = frozenset({"n1", "n2"})


@pytest.mark.parametrize("going", ["leave", "kill"])
def test_a_named_node_that_is_gone_is_reported_and_the_others_are_served(going):
    simulator = chain(3, config={"retention_us": 1_000_000})
    source, stays, goes = simulator.hosts
    subscribe(simulator, [stays, goes])
    getattr(simulator, going)(goes)
    simulator.run(5)
    published = simulator.publish(source, Event(b"news", b"price"), Options(BOTH, receipt=True))
    simulator.run(0.1)
    assert (published.absent, received(stays)) == (("n2",), [b"price"])
    assert notices(source, Receipt) == [Receipt(published.ticket, ("n1",), ("n2",))]
    assert "addressed to n2, which cannot be reached" in warnings(source)[0]

    simulator.restart(goes, peers=[stays])
    simulator.run_until(lambda: is_whole(simulator))
    assert not simulator.publish(source, Event(b"news", b""), Options(BOTH)).absent
    assert not source.node.context.problems()


def test_a_newcomer_learns_the_names_of_nodes_that_left_before_it_came():
    simulator = chain(3)
    simulator.leave(simulator.hosts[2])
    simulator.run(2)
    source = simulator.restart(simulator.hosts[0], peers=simulator.hosts[1:2])
    simulator.run_until(lambda: source.node.ready)
    assert simulator.publish(source, Event(b"news", b""), Options(BOTH)).absent == ("n2",)
    with pytest.raises(PublishError, match='named "n3"'):
        simulator.publish(source, Event(b"news", b""), Options(BOTH | {"n3"}))


class Requests:
    """Node 0 asks node 1, with a new inbox each time. Nodes 2 and 3 stand by."""

    def __init__(self, prefix=b"_INBOX.", **settings):
        self.simulator = pinned({(0, 1): 10, (1, 2): 10, (1, 3): 10}, **settings)
        self.asker, self.server, self.third, self.bystander = self.simulator.hosts
        self.prefix, self.count = prefix, 0
        subscribe(self.simulator, [self.server])

    def ask(self, asker=None):
        asker, self.count = asker or self.asker, self.count + 1
        inbox = self.prefix + b"%022d" % self.count
        self.simulator.subscribe(asker, inbox)
        self.simulator.publish(asker, Event(b"news", b"?", inbox))
        self.simulator.run(0.05)
        return inbox

    def answer(self, host, inbox):
        """Gives the number of nodes that the answer was sent to."""
        nodes = self.simulator.publish(host, Event(inbox, inbox)).nodes
        self.simulator.run(0.05)
        assert received(self.asker)[-1] == inbox
        self.asker.node.unsubscribe(inbox)
        return nodes

    def version(self):
        return self.asker.node.members.own.advertisement.version


@pytest.mark.parametrize("prefix", [b"_INBOX.", b"my.replies."])
def test_an_inbox_for_each_request_costs_no_advertisement_and_its_reply_goes_to_one_node(prefix):
    requests = Requests(prefix)
    requests.ask(requests.third)
    for _ in range(2):
        requests.answer(requests.server, requests.ask())
    version = requests.version()
    assert {requests.answer(requests.server, requests.ask()) for _ in range(20)} == {1}
    assert requests.version() == version


@pytest.mark.parametrize("old", [[], [2]], ids=["new", "old"])
@pytest.mark.parametrize("as_request", [False, True], ids=["in the data", "as the reply subject"])
def test_a_third_node_can_answer_to_an_inbox_that_it_was_passed(as_request, old):
    requests = Requests(old=old)
    subscribe(requests.simulator, [requests.third], b"passed")
    requests.answer(requests.server, requests.ask())
    inbox = requests.ask()
    requests.simulator.publish(requests.server, Event(b"passed", inbox, inbox * as_request))
    requests.simulator.run(0.05)
    requests.answer(requests.third, inbox)


def test_an_inbox_is_advertised_if_it_lasts_or_a_sync_is_asked_for():
    requests = Requests()
    simulator, asker = requests.simulator, requests.asker
    known = requests.bystander.node.members.by_id[asker.node.context.id].interests
    requests.ask()
    lasting = requests.ask()
    assert 4 < simulator.run_until(lambda: (lasting, b"") in known, step_s=0.1) < 7
    synced = requests.ask()
    asker.node.sync(simulator.clock_us(asker))
    simulator.touch(asker)
    simulator.run_until(lambda: notices(asker, Synced))
    assert (synced, b"") in known
    simulator.run_until(lambda: not requests.bystander.node.members.inbox_holders, 70, 1)
