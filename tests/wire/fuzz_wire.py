"""Feeds arbitrary bytes to every decoder of the mesh protocol, and through them to a running node.

    OVERLAYD_COMPILE=never make clean build && pip install atheris
    python -m tests.wire.fuzz_wire -max_total_time=600 -timeout=10 -malloc_limit_mb=256

With FUZZ=decoders it leaves out the node, and runs a thousand times as fast. The first byte picks the target.
test_decoders.py drives the same targets from a seed, and `make fuzz` drives them in compiled code.
"""

import contextlib
import os
import sys
import tempfile
from pathlib import Path

if __name__ == "__main__":
    import atheris

    instrumented = atheris.instrument_imports(include=["overlayd.wire", "overlayd.node"])
else:
    instrumented = contextlib.nullcontext()

with instrumented:
    from overlayd.node.api import Event
    from overlayd.wire import batches, bloom_route, list_route, messages, packets, paths
    from overlayd.wire.errors import WireError
    from overlayd.wire.fragments import Fragments
    from tests.meshes import chain, subscribe

SEPARATOR = b"\xfe\xfe"


class Victim:
    """The middle of three nodes, and its neighbour's end of the link, by which it can be sent anything."""

    def __init__(self):
        self.simulator = chain(3, 1, config={"alone_after_us": 1000})
        self.neighbour, self.host, _ = self.simulator.hosts
        subscribe(self.simulator, self.simulator.hosts)
        self.link = self.neighbour.node.links.routed()[0]
        self.uses = 0

    def settle(self):
        self.simulator.touch(self.neighbour)
        self.simulator.publish(self.host, Event(b"news", b"still here"))
        self.simulator.run(0.03)
        self.host.node.status(self.simulator.clock_us(self.host))
        self.host.node.path_statuses()
        self.uses += 1

    def close(self):
        pass

    def datagram(self, data):
        self.simulator.inject(self.host, data, self.neighbour.address)

    def packet(self, data):
        self.datagram(self.link.session.seal(data))

    def frame(self, data):
        self.link.send_frame(packets.frame(data[0] % 8, data[1:]) if data else b"\0")

    def frames(self, data):
        """Several that arrive together, as the fragments of a run do."""
        for part in data.split(SEPARATOR):
            self.frame(part)

    def control(self, data):
        self.link.send_control(data)

    def note(self, data):
        self.link.send_frame(packets.routed_frame(packets.ROUTED_MESSAGE, list_route.encode_path([]), data))


def read_batch(data):
    """The shortcut has to agree with the general way."""
    outcomes = []
    for decode in (batches.decode, batches.decode_any):
        with contextlib.suppress(WireError):
            outcomes.append(decode(data))
    assert not outcomes or outcomes == [outcomes[0]] * 2


def read_bloom(data):
    reader = bloom_route.Reader(bytes(8))
    reader.set_neighbours([b"neighbor"])
    reader.read(data)


def read_path(data):
    if paths.is_path(data, data[4:12]):
        assert len(list(map(paths.HOP.unpack, paths.hops(data)))) == len(paths.link_numbers(data))


DECODERS = [messages.decode, read_batch, list_route.decode, read_bloom, read_path]
INLETS = ["datagram", "packet", "frames", "control", "note"]
if os.environ.get("FUZZ") == "decoders":
    INLETS.clear()


class Target:
    """Starts afresh now and then. The same inputs in the same order do the same, since the simulator is seeded."""

    def __init__(self, make_victim=Victim):
        self._make_victim = make_victim
        self.victim = make_victim()

    def close(self):
        self.victim.close()

    def __call__(self, data):
        choice, data = (data[0] if data else 0) % (len(DECODERS) + len(INLETS)), data[1:4096]
        if choice < len(DECODERS):
            with contextlib.suppress(WireError):
                DECODERS[choice](data)
            return
        if self.victim.uses >= 200 or not self.victim.link.routed:
            self.victim.close()
            self.victim = self._make_victim()
        getattr(self.victim, INLETS[choice - len(DECODERS)])(data)
        self.victim.settle()


ODD_BYTES = [b"\0", b"\xff", b"\x80", b"\xff\xff", b"\xcf" + b"\x3f" * 8, b"\xdd\xff\xff\xff\xff"]


def mutate(rng, data, others):
    """Changes all but the first byte, which picks the target."""
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 1, 2, 5])):
        place, other = rng.randint(1, len(data)), rng.choice(others)
        nudged = bytes([(byte + rng.choice([-1, 1])) % 256 for byte in data[place : place + 1]])
        borrowed = other[rng.randrange(len(other)) :][: rng.choice([4, 40, 4000])]
        new = rng.choice([b"", rng.choice(ODD_BYTES), rng.randbytes(1), nudged, borrowed, bytes(rng.randrange(1300))])
        data[place : place + rng.choice([0, 1, len(new), len(new), len(new), 9999])] = new
    return bytes(data[:4096])


def samples():
    """Well-formed inputs for each target, about the nodes that a `Victim` has."""
    victim = Victim()
    near, own, far = (host.node.context.id for host in victim.simulator.hosts)
    path = paths.extend(paths.origin(far), near, 7, 1000, 8)
    control = [
        messages.Paths((path, paths.origin(near)), (far,)),
        messages.LinkDown(((far, 1, True), (near, 2, False))),
        messages.Follow(((own, 0), (far, 1)), (far,)),
        messages.Advertisement(
            near, 9, 0, "n0", (("10.0.0.9", 1),), 10**6, 5, 3, 0.5, ((b"news", b"q", 1),), ((b"a", b""),)
        ),
        messages.TrainReport(1000, 100),
        messages.LinkUtility(5, far),
        messages.EndOfRib(True),
    ]
    notes = [
        messages.Progress(far, 1, (3,), ((2, b"\x01"),), 0, 1),
        messages.Skip(near, "n0", 3, 5, True),
        messages.Poll(near, 1, (1,)),
        messages.AskKnown(near, 1),
        messages.Known(near, 1),
        messages.AskState(near),
    ]
    batch = batches.encode("n0", [(own, b"q")], [Event(b"news", b"data", b"reply")])
    plain_batch = batches.encode("n0", (), [Event(b"news", bytes(size), b"", b"h") for size in (0, 1, 300)])
    branches, seq_distances = {own: [(1, far), (2, near)]}, {own: 1, far: 3}
    route = list_route.encode(branches, own, seq_distances)
    bloom = bloom_route.encode(branches, own, seq_distances, degree=2, neighbours=lambda node: (), known=[near])
    frames = [
        packets.routed_frame(kind, way, packets.FRAGMENT.pack(flags, near, 1, 0, count) + batch + bytes(flags & 4))
        for kind, way in ((packets.LIST_FRAGMENT, route), (packets.BLOOM_FRAGMENT, bloom))
        for flags, count in ((packets.RELIABLE, 1), (packets.RELIABLE, 2), (0, 2), (packets.DEADLINE, 1))
    ]
    frames += packets.segments(frames[0], 1)
    bodies = [frame[:1] + frame[packets.FRAME_BYTES :] for frame in frames]
    for flags in (0, packets.RELIABLE):
        run = Fragments(flags, near, 1, plain_batch, 4)
        bodies.append(
            SEPARATOR.join([b"%c\0%c%b%b" % (packets.LIST_FRAGMENT, len(route), route, each) for each in run])
        )
    bodies.append(
        SEPARATOR.join(
            [
                b"%c%b" % (packets.SEGMENT, packets.SEGMENT_HEADER.pack(2, index, 2)) + half
                for index, half in enumerate([frames[0][:20], frames[0][20:]])
            ]
        )
    )
    sent = []
    victim.simulator.tap = lambda host, datagram, address: sent.append(datagram)
    victim.neighbour.node.links.handshakes.dial(victim.host.address)
    victim.settle()
    by_target = [
        map(messages.encode, control + notes),
        [batch, plain_batch],
        [route],
        [bloom],
        [path],
        sent[:4],
        [packets.PACKET.pack(flags, 1, 20, 5, 1, 1) + frames[0] for flags in (1, 2, 9, 10, 32)],
        bodies,
        map(messages.encode, control),
        map(messages.encode, notes),
    ]
    return [bytes([choice]) + data for choice, inputs in enumerate(by_target) for data in inputs]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as corpus:
        for number, sample in enumerate(samples()):
            (Path(corpus) / str(number)).write_bytes(sample)
        atheris.Setup([*sys.argv, corpus], Target())
        atheris.Fuzz()
