"""Keeps a host's links full without the layers above them, beside a model of a TCP upload if one is wanted."""

from collections import deque
from random import Random
from statistics import fmean

from overlayd.wire import packets
from tests.meshes import pinned

FILLER = packets.frame(200, bytes(packets.BODY_BYTES - packets.FRAME_BYTES))  # of a kind that receivers skip
SEGMENT_BYTES = 1500


def star(delays_ms, **settings):
    return pinned({(0, site): delay_ms for site, delay_ms in enumerate(delays_ms, 1)}, **settings)


class Upload:
    """A TCP flow from a host, with CUBIC's window (RFC 9438). Only the host's uplink delays or drops its segments."""

    def __init__(self, host, rtt_ms):
        self.host, self.rtt_us = host, 1000 * rtt_ms
        self.window, self.reno, self.peak = 10.0, 0.0, None
        self.reduced_us = self.acked_bytes = 0
        self.flight = deque()
        self.rng = Random(0)

    def step(self, now_us):
        while self.flight and self.flight[0][0] <= now_us:
            _, sent_us, arrived = self.flight.popleft()
            self.acked_bytes += SEGMENT_BYTES * arrived
            if not arrived and sent_us > self.reduced_us:
                self.peak, self.reduced_us = self.window, now_us
                self.window = self.reno = max(2, 0.7 * self.window)
            elif self.peak is None:
                self.window += 1
            elif sent_us > self.reduced_us:
                self.reno += 0.53 / self.window
                plateau_s = (0.3 * self.peak / 0.4) ** (1 / 3)
                self.window = max(self.reno, self.peak + 0.4 * ((now_us - self.reduced_us) / 1e6 - plateau_s) ** 3)
        while len(self.flight) < self.window:
            left_us = self.host.transmit(SEGMENT_BYTES, now_us)
            noise_us = self.rng.randrange(2000)  # or the flow locks into one phase of the other traffic
            self.flight.append((self.host.busy_until_us + self.rtt_us + noise_us, now_us, left_us is not None))


class Flood:
    """What the first host's links carry in `seconds`, if they always have something to send."""

    def __init__(self, simulator, seconds, *, to=None, upload=None, queue=None):
        source, *others = simulator.hosts
        others = to or others
        links = [source.node.links.by_peer[host.node.context.id] for host in others]
        queue = queue or source

        def carried():
            return [link.recovery.next_number - len(link.recovery.packets) - len(link.recovery.lost) for link in links]

        def lost():
            return sum(link.resent_packets + len(link.recovery.lost) for link in links)

        before, lost_before = carried(), lost()
        uploaded = upload.acked_bytes if upload else 0
        step_s = 0.001 if upload else 0.005
        queues_ms = []
        for _ in range(round(seconds / step_s)):
            source.node.context.now_us = simulator.clock_us(source)
            for link in links:
                while link.send_queue.data_bytes < 200_000:
                    link.send_frame(FILLER)
            simulator.touch(source)
            lead_s = simulator.rng.random() * step_s  # neither sender always gets the last place in the queue
            simulator.run(lead_s)
            if upload:
                upload.step(simulator.now_us)
            simulator.run(step_s - lead_s)
            queues_ms.append(max(0, queue.busy_until_us - simulator.now_us) / 1000)
        counts = [now - then for now, then in zip(carried(), before, strict=True)]
        self.each_bps = [
            8 * count * (packets.FRAGMENT_ROOM + packets.FRAGMENT_OVERHEAD_BYTES) / seconds for count in counts
        ]
        self.bps = sum(self.each_bps)
        self.lost_share = (lost() - lost_before) / max(1, sum(counts))
        self.upload_bps = 8 * (upload.acked_bytes - uploaded) / seconds if upload else 0
        self.mean_queue_ms, self.max_queue_ms = fmean(queues_ms), max(queues_ms)
