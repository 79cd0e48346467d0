"""Fuzzes all that parses bytes in compiled code. `make fuzz` builds that with the sanitizers, and runs this on it.

An input that reaches a new edge of the compiled code is kept, and mutated further. A sanitizer's finding ends the
process, and so does an exception. The input in hand is then in the file `last-input`.
"""

import argparse
import asyncio
import ctypes
import time
from pathlib import Path
from random import Random

from overlayd.wire.buffers import Datagrams
from tests.daemon.nats import fuzz_client_port
from tests.nodes import Nodes
from tests.wire import fuzz_wire


class SocketVictim(fuzz_wire.Victim):
    """As a `Victim`, but among real daemons on loopback, so that the input also passes through the socket's code."""

    def __init__(self):
        self.uses = 0
        self._loop, self._nodes = asyncio.new_event_loop(), Nodes()
        self._faults = fuzz_client_port.watch_faults(self._loop)
        self._daemons = self._loop.run_until_complete(self._nodes.chain("n0", "n1", "n2"))
        for daemon in self._daemons:
            daemon.node.subscribe(b"news")
        self.link = self._daemons[0].node.links.routed()[0]

    def datagram(self, data):
        """Several of one size go as one message, which the kernel may hand over in one piece."""
        batch = Datagrams()
        for _ in range(1 + len(data) % 5):
            batch.append(data, self.link.address)
        self._daemons[0].tap.send(batch)

    def settle(self):
        async def let_it_travel():
            self._daemons[0].broker.turns.turn()
            for _ in range(6):
                await asyncio.sleep(0)

        self._loop.run_until_complete(let_it_travel())
        assert not self._faults, self._faults
        self.uses += 1

    def close(self):
        self._loop.run_until_complete(self._nodes.aclose())
        self._loop.run_until_complete(asyncio.sleep(0))
        self._loop.close()


def targets():
    """By name: what makes the target, and its first inputs."""
    samples, decoders = fuzz_wire.samples(), len(fuzz_wire.DECODERS)
    for_links = [sample for sample in samples if sample[0] >= decoders]
    return {
        "decoders": (fuzz_wire.Target, [sample for sample in samples if sample[0] < decoders]),
        "link": (fuzz_wire.Target, for_links),
        "socket": (lambda: fuzz_wire.Target(SocketVictim), for_links),
        "client-port": (fuzz_client_port.Target, fuzz_client_port.SAMPLES),
    }


def run(target, corpus, rng, seconds, edges):
    """Gives the number of inputs that were tried."""
    tried, ends = 0, time.monotonic() + seconds
    with Path("last-input").open("wb", buffering=0) as last_input:
        while time.monotonic() < ends:
            data = corpus[tried] if tried < len(corpus) else fuzz_wire.mutate(rng, rng.choice(corpus), corpus)
            last_input.seek(0)
            last_input.truncate(last_input.write(data))
            before = edges.value
            target(data)
            if edges.value > before and tried >= len(corpus):
                corpus.append(data)
            tried += 1
    return tried


def main():
    every = targets()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="+", choices=every, default=list(every))
    parser.add_argument("--seconds", type=float, default=15, help="for each target")
    parser.add_argument("--seed", type=int, default=Random().randrange(1 << 32))
    options = parser.parse_args()
    try:
        edges = ctypes.c_long.in_dll(ctypes.CDLL(None), "edges")
    except ValueError:
        raise SystemExit("this needs the build that `make fuzz` makes") from None
    if not edges.value:
        raise SystemExit("the modules that were imported are not those that `make fuzz` built")
    for name in options.targets:
        make_target, corpus = every[name]
        print(f"{name}, seed {options.seed}: ", end="", flush=True)
        corpus, target = list(corpus), make_target()
        tried = run(target, corpus, Random(options.seed), options.seconds, edges)
        target.close()
        print(f"{tried} inputs, {len(corpus)} kept, {edges.value} edges so far")


if __name__ == "__main__":
    main()
