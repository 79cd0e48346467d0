"""A timed stream of numbered events through a simulated mesh."""

from overlayd.node.api import Delivery, Event
from tests.meshes import subscribe


class Stream:
    """Events from `source` to `receivers`, on a subject of their own."""

    def __init__(self, simulator, source, receivers, size, *, subject=b"news", options=None):
        self.simulator, self.source, self.size = simulator, source, size
        self.subject, self.options = subject, options
        self.sent_us = []
        subscribe(simulator, receivers, subject)

    def publish(self):
        data = len(self.sent_us).to_bytes(4).ljust(self.size, b".")
        self.sent_us.append(self.simulator.now_us)
        return self.simulator.publish(self.source, Event(self.subject, data), self.options)

    def play(self, per_second, seconds):
        for _ in range(round(per_second * seconds)):
            self.publish()
            self.simulator.run(1 / per_second)

    def delays_ms(self, host):
        """Of the events that the host has so far, which must be the first ones, once each and in order."""
        arrivals = [
            (int.from_bytes(event.data[:4]), at_us)
            for at_us, notice in host.notices
            if isinstance(notice, Delivery)
            for event in notice.events
            if event.subject == self.subject
        ]
        assert [number for number, _ in arrivals] == list(range(len(arrivals)))
        return [(at_us - self.sent_us[number]) / 1000 for number, at_us in arrivals]

    def worst_ms(self, hosts, since=0):
        """The longest delay of an event from number `since` on. The hosts must have all events."""
        delays_ms = [self.delays_ms(host) for host in hosts]
        assert [len(each) for each in delays_ms] == [len(self.sent_us)] * len(hosts)
        return max(max(each[since:]) for each in delays_ms)


def total(simulator, counter):
    return sum(host.node.context.counters[counter] for host in simulator.hosts)
