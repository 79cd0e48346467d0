"""Checks what nodes deliver against what was published: the guarantees of docs/delivery.md, as assertions."""

from collections import Counter, defaultdict
from typing import NamedTuple

from overlayd.lab.simulator import Host
from overlayd.node.api import Delivery, Event, Gap, Options, Receipt, Report


class Sent(NamedTuple):
    source: Host
    event: Event  # its headers are its number
    options: Options
    at_us: int


class Referee:
    """`patient` says that no outage outlasts the retention, so that nodes that stay may miss nothing."""

    def __init__(self, simulator, patient):
        self.simulator = simulator
        self.patient = patient
        self.sent = []
        self.totals = Counter()
        self.arrived_us = {}  # by event and the receiver's name
        self.subjects = {}  # of each host's plain subscribers
        self.old_hosts = set()
        self.worker_hosts = set()  # those that ever had one
        self.working = set()
        self._due = defaultdict(list)  # the events that each stream should bring
        self._place = Counter()  # how far each stream is into those
        self._acquainted = set()  # (source, receiver, subject): the source has known of that subscription
        self._told = defaultdict(list)  # (source's name, receiver, priority): gaps since the last delivery
        self._best_effort = set()
        self._tickets = {}
        self._keepers = {}  # the nodes that a job has relied on
        self._served = defaultdict(list)  # for each time that a worker got a job, whether it was marked as redelivered
        self._gave_up = set()
        simulator.on_notice = self.on_notice

    def publish(self, source, subject, data, options):
        number = len(self.sent)
        event = Event(subject, data, headers=b"%d" % number)
        published = source.node.publish(event, options, self.simulator.clock_us(source))
        self.sent.append(Sent(source, event, options, self.simulator.now_us))
        if published.ticket:
            self._tickets[source, published.ticket] = number
        for host in self.simulator.hosts:
            member = source.node.members.by_id.get(host.node.context.id)
            interests = member.interests if member is not None else {}
            if (subject, b"") in interests:
                self._acquainted.add((source, host, subject))
            if not options.reliable or (options.to is not None and host.name not in options.to):
                continue
            if host is not source and (source, host, subject) in self._acquainted:
                self._due[self._stream(source, host, options.priority)].append(number)
            if any(pattern == subject and queue for pattern, queue in interests):
                self._keepers[number] = {source}
        for queue in published.local_queues:
            self._serve(source, event, queue, options)
        return published

    def _stream(self, source, host, priority):
        return source, host, "normal" if host in self.old_hosts else priority

    def on_notice(self, host, notice):
        if isinstance(notice, Gap):
            self._told[notice.source, host, notice.priority].append(notice)
            self.totals["gaps"] += 1
        elif isinstance(notice, Receipt):
            number = self._tickets.pop((host, notice.ticket))
            assert all((number, name) in self.arrived_us for name in notice.reached if self._is_due(number, name)), (
                "a receipt names a node that lacks the event"
            )
            self.totals["receipts"] += 1
        elif isinstance(notice, Report) and notice.kind == "stop":
            self._gave_up.add(host)
        elif isinstance(notice, Delivery):
            for event in notice.events:
                self._on_event(host, notice, event)

    def _is_due(self, number, name):
        """A node with a worker alone confirms, and does not deliver, a job that has been taken back."""
        return any(host.name == name and self.sent[number].event.subject in its for host, its in self.subjects.items())

    def _on_event(self, host, delivery, event):
        number = int(event.headers)
        source, original, options, _ = self.sent[number]
        event = Event(event.subject, event.data, event.reply, event.headers)  # the first release has its own type
        assert (delivery.source, event) == (source.name, original), "an event was changed"
        assert options.to is None or host.name in options.to, f"event {number} came to a node that was not named"
        assert host in self.old_hosts or delivery.priority == options.priority
        for queue in delivery.queues:
            self._serve(host, event, queue, delivery)
        if not delivery.plain or (event.subject not in self.subjects[host] and host in self.worker_hosts):
            return
        self.arrived_us[number, host.name] = self.simulator.now_us
        self.totals["deliveries"] += 1
        if not options.reliable:
            assert (number, host) not in self._best_effort, f"best-effort event {number} came twice"
            self._best_effort.add((number, host))
            return
        stream = self._stream(source, host, options.priority)
        ahead = self._due[stream][self._place[stream] :]
        if number not in self._due[stream] and host in self.worker_hosts:
            return  # the source knew of the worker here before it knew of the subscriber
        assert number in ahead, f"event {number} came twice, late or to the wrong node"
        self._account_for(stream, ahead.index(number))
        self._place[stream] += ahead.index(number) + 1

    def _serve(self, host, event, queue, came_with):
        number = int(event.headers)
        if host not in self.working:
            assert host.node.hand_on(event, queue, came_with)
            self._keepers.get(number, set()).add(host)
            self.totals["jobs handed on"] += 1
            return
        marks = self._served[number]
        marks.append(isinstance(came_with, Delivery) and came_with.redelivered)
        assert marks.count(False) <= 1, f"job {number} was served twice, and not marked as redelivered"
        self.totals["jobs redelivered" if marks[-1] else "jobs"] += 1

    def _account_for(self, stream, missed):
        source, host, priority = stream
        key = source.name, host, priority
        restarted = sum(other.name == source.name for other in self.simulator.hosts) > 1
        gaps = self._told[key] if restarted else self._told.pop(key, [])
        assert gaps or not missed, f"{host.name} missed {missed} {priority} events of {source.name} and was not told"
        counted, are_exact = sum(gap.missed for gap in gaps), all(gap.exact for gap in gaps)
        if restarted:
            pass  # a gap may be of either life of that name
        elif host in self.worker_hosts:  # its gaps also count the jobs that went elsewhere
            assert counted >= missed or not are_exact, f"{gaps} for {missed}"
        else:
            assert counted == missed if are_exact else counted <= missed, f"{gaps} for {missed}"
        may_miss = not self.patient or source in self._gave_up
        assert may_miss or not missed, f"{host.name} missed {missed} events of {source.name} within the retention"
        self.totals["missed"] += missed

    def _kept_its_word(self, host):
        """Whether the node still runs, or has stopped and said that it lost nothing."""
        if not host.node.has_left:
            return host.running
        assert bool(host.node.departure.abandoned_events) == (host in self._gave_up), "a loss at a stop was not logged"
        return self.patient and host not in self._gave_up

    def check_the_end(self):
        for stream, numbers in self._due.items():
            source, host, _ = stream
            if host.running and self._kept_its_word(source):
                self._account_for(stream, len(numbers) - self._place[stream])
        for number, keepers in self._keepers.items():
            if self.patient and all(map(self._kept_its_word, keepers)):
                assert self._served[number], f"job {number} was lost"
