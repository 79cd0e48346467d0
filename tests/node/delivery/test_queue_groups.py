"""Jobs: events that one member of a queue group is to get."""

from collections import Counter

import pytest

from overlayd.node.api import Delivery, Event, Options
from tests.earlier_releases import FirstReleaseNode
from tests.meshes import pinned, subscribe, warnings
from tests.node.delivery.ends import isolate, numbered, stream

# The source's nearest worker is at node 1.
LINKS = {(0, 1): 10, (0, 2): 40, (0, 3): 80, (1, 2): 40, (1, 3): 80}


class Workers:
    """Stands in for the brokers of all nodes."""

    def __init__(self, sites, links=LINKS, **settings):
        self.simulator = pinned(links, **settings)
        self.hosts = self.simulator.hosts
        self.working = set()
        self.done = []  # the node, the job, and whether it was marked as redelivered
        self.plain = []
        self.simulator.on_notice = self.on_notice
        self.start(*sites)

    def start(self, *sites):
        self.working.update(sites)
        subscribe(self.simulator, [self.hosts[site] for site in sites], queue=b"work")

    def drain(self, site):
        self.working.remove(site)
        self.hosts[site].node.unsubscribe(b"news", b"work")
        self.simulator.touch(self.hosts[site])

    def publish(self, jobs, gap_s=0.0, options=None):
        stream(self.simulator, self.hosts[0], jobs, gap_s, options)

    def on_notice(self, host, notice):
        if not isinstance(notice, Delivery):
            host.notices.append((self.simulator.now_us, notice))
            return
        assert notice.source == "n0" or isinstance(host.node, FirstReleaseNode)  # which names the last sender
        for event in notice.events:
            if notice.plain:
                self.plain.append((host.site, event.data))
            if notice.queues and host.site in self.working:
                self.done.append((host.site, event.data, notice.redelivered))
            elif notice.queues:
                host.node.hand_on(event, b"work", notice)


@pytest.mark.parametrize("options", [Options(), Options(reliable=False, priority="urgent")])
def test_jobs_on_their_way_to_a_worker_that_drains_go_to_another_and_to_nobody_else(options):
    workers = Workers([1, 2])
    subscribe(workers.simulator, [workers.hosts[2]])
    workers.publish(numbered(5), options=options)
    workers.drain(1)
    workers.simulator.run(1)
    assert workers.done == [(2, job, False) for job in numbered(5)]
    assert [job for site, job in workers.plain if site == 2] == numbered(5)


def test_a_job_that_is_handed_on_stays_among_the_named_nodes():
    workers = Workers([1, 2, 3])
    workers.publish([b"job"], options=Options(to=frozenset({"n1", "n3"})))
    workers.drain(1)
    workers.simulator.run(1)
    assert workers.done == [(3, b"job", False)]


@pytest.mark.parametrize(("has_plain_subscriber", "site"), [(False, 2), (True, 3)])
def test_an_old_node_is_handed_a_job_only_if_no_plain_subscriber_would_get_it_twice(has_plain_subscriber, site):
    workers = Workers([1, 2, 3], old=[2])
    subscribe(workers.simulator, workers.hosts[2:3] * has_plain_subscriber)
    workers.publish([b"job"])
    workers.drain(1)
    workers.simulator.run(1)
    assert workers.done == [(site, b"job", False)]


@pytest.mark.parametrize("site", [1, 2])
def test_a_job_waits_for_the_next_worker(site):
    workers = Workers([1])
    workers.publish([b"job"])
    workers.drain(1)
    workers.simulator.run(3)
    workers.start(site)
    workers.simulator.run(0.5)
    assert workers.done == [(site, b"job", False)]


def test_a_job_that_finds_no_worker_within_the_retention_is_counted_and_logged():
    workers = Workers([1], config={"retention_us": 1_000_000})
    workers.publish([b"job"])
    workers.drain(1)
    workers.simulator.run(3)
    assert workers.hosts[1].node.context.drops["no_worker"] == 1
    assert "no worker turned up" in warnings(workers.hosts[1])[0]


def test_nodes_that_advertise_workers_and_have_none_do_not_pass_a_job_round_for_ever():
    workers = Workers([1, 2])
    workers.working.clear()
    workers.publish([b"job"], 3)
    assert sum(host.node.context.drops["no_worker"] for host in workers.hosts) == 1


def test_the_jobs_of_a_node_that_crashes_go_to_another_and_are_marked():
    workers = Workers([1, 2])
    workers.publish([b"confirmed"], 1)
    workers.publish([b"unconfirmed"], 0.05)
    workers.simulator.kill(workers.hosts[1])
    workers.publish([b"never there"], 2.5)
    assert workers.done == [
        (1, b"confirmed", False),
        (1, b"unconfirmed", False),
        (2, b"unconfirmed", True),
        (2, b"never there", True),
    ]


@pytest.mark.parametrize(("sites", "server"), [([1, 2], 2), ([1], 1)], ids=["another worker", "the only worker"])
def test_a_node_that_was_cut_off_gets_its_events_but_no_job_that_went_elsewhere(sites, server):
    workers = Workers(sites)
    subscribe(workers.simulator, [workers.hosts[1]])
    isolate(workers.simulator, workers.hosts[1])
    workers.publish(numbered(8), 0.5)
    workers.simulator.cuts = set()
    workers.simulator.run_until(lambda: not workers.hosts[0].node.retransmit_buffer.kept_bytes)
    assert sorted(done[:2] for done in workers.done) == [(server, job) for job in numbered(8)]
    assert [job for site, job in workers.plain if site == 1] == numbered(8)


def test_a_node_that_stops_gracefully_leaves_no_job_undone_or_done_twice():
    workers = Workers([1, 2])
    workers.publish(numbered(100)[:20], 0.01)
    workers.simulator.leave(workers.hosts[1])
    workers.publish(numbered(100)[20:], 0.01)
    workers.simulator.run(2)
    assert workers.hosts[1].node.has_left
    assert sorted(done[1:] for done in workers.done) == sorted((job, False) for job in numbered(100))


def test_nodes_get_jobs_by_their_number_of_workers():
    workers = Workers([1, 2], {(0, 1): 10, (0, 2): 10})
    workers.hosts[2].node.subscribe(b"news", b"work", 6)
    workers.simulator.run(1)
    workers.publish(numbered(1600))
    workers.simulator.run(1)
    assert 160 < Counter(site for site, _, _ in workers.done)[1] < 240  # an eighth


def test_a_subject_is_out_of_reach_as_soon_as_its_only_node_is():
    workers = Workers([1])
    source = workers.hosts[0].node
    assert not source.is_out_of_reach(b"news", Options())
    workers.simulator.kill(workers.hosts[1])
    assert workers.simulator.run_until(lambda: source.is_out_of_reach(b"news", Options())) < 2
    workers.start(2)
    assert not source.is_out_of_reach(b"news", Options())
    assert workers.simulator.publish(workers.hosts[0], Event(b"news", b"")).nodes == 1
