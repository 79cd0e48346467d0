"""Three daemons in a chain, offered twice what their uplinks carry, with one subscriber that never reads.

Prints each daemon's memory as it goes, and at the end whether links held and the counters add up.
Needs `overlayd` on PATH, and Linux for the memory figures.
"""

import argparse
import asyncio
import contextlib
import json
import socket
import subprocess
import time
from pathlib import Path

import overlayd

SIZE = 1000
WIRE_BYTES = 1120


class Daemon:
    def __init__(self, name: str, uplink_mbit: float, peer: "Daemon | None") -> None:
        words = ["overlayd", "run", "--name", name, "--uplink", f"{uplink_mbit}Mbit", "--http", "off"]
        words += ["--listen", "127.0.0.1:0", "--clients", "127.0.0.1:0", "--print-addresses"]
        words += ["--choose-links", "false"] + (["--peer", peer.listen] if peer else [])
        self.name = name
        self.process = subprocess.Popen(words, stdout=subprocess.PIPE)
        assert self.process.stdout
        addresses = json.loads(self.process.stdout.readline())
        self.listen, self.clients = addresses["listen"], addresses["clients"]

    def memory_mb(self) -> float:
        return round(int(Path(f"/proc/{self.process.pid}/statm").read_text().split()[1]) * 4096 / 1e6, 1)

    def raw_client(self, lines: bytes) -> socket.socket:
        host, port = self.clients.split(":")
        sock = socket.create_connection((host, int(port)))
        sock.sendall(b'CONNECT {"verbose":false}\r\n' + lines)
        return sock


async def offer(daemon: Daemon, per_second: float, seconds: float) -> int:
    """Publishes as fast as the daemon lets it, up to the rate. Returns how many events it took."""
    reader, writer = await asyncio.open_connection(sock=daemon.raw_client(b""))
    ends, sent = time.monotonic() + seconds, 0
    while (began := time.monotonic()) < ends:
        for _ in range(round(per_second / 10)):
            writer.write(b"PUB load %d\r\n%0*d\r\n" % (SIZE, SIZE, sent))
            sent += 1
        writer.write(b"PONG\r\n")
        await writer.drain()
        await asyncio.sleep(began + 0.1 - time.monotonic())
    writer.write(b"PING\r\n")
    await reader.readuntil(b"PONG\r\n")
    return sent


async def run(daemons: list[Daemon], per_second: float, seconds: float) -> bool:
    first, middle, last = daemons
    in_order = 0
    async with overlayd.connect(last.clients) as mesh, mesh.subscribe("load") as events:

        async def read() -> None:
            nonlocal in_order
            async for event in events:
                in_order += int(event.data) == in_order

        reading = asyncio.create_task(read())
        await asyncio.sleep(4)
        with middle.raw_client(b"SUB load 1\r\n"):
            offering = asyncio.create_task(offer(first, per_second, seconds))
            while not offering.done():
                await asyncio.wait([offering], timeout=seconds / 10)
                print(
                    json.dumps({"received": in_order, "memory_mb": [each.memory_mb() for each in daemons]}), flush=True
                )
            await asyncio.sleep(10)
        reading.cancel()
    await asyncio.sleep(1)
    statuses = []
    for daemon in daemons:
        async with overlayd.connect(daemon.clients) as mesh:
            statuses.append(await mesh.status())
    clients = [status["clients"]["counters"] for status in statuses]
    failed = sum(status["counters"]["links_failed"] for status in statuses)
    adds_up = clients[0]["published"] == offering.result() == in_order and all(
        each["received"] == each["delivered"] + each["dropped"] + each["unclaimed"] for each in clients[1:]
    )
    print(json.dumps({"offered": round(per_second * seconds), "taken": offering.result(), "in_order": in_order}))
    print(json.dumps({"links_failed": failed, "adds_up": adds_up, "counters": clients}))
    return adds_up and not failed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--uplink-mbit", type=float, default=4)
    options = parser.parse_args()
    daemons: list[Daemon] = []
    with contextlib.ExitStack() as stack:
        for name in ("first", "middle", "last"):
            daemons.append(Daemon(name, options.uplink_mbit, daemons[-1] if daemons else None))
            stack.callback(daemons[-1].process.kill)
        return not asyncio.run(run(daemons, 2 * options.uplink_mbit * 1e6 / 8 / WIRE_BYTES, options.seconds))


if __name__ == "__main__":
    raise SystemExit(main())
