"""Serves the real dashboard for the first node of a simulated mesh, to see it at sizes too large for processes.

python -m tests.simulated_site 200
"""

import asyncio
import contextlib
import socket
import sys
from unittest import mock

from overlayd.daemon.broker.broker import Broker
from overlayd.daemon.config.settings import make_settings
from overlayd.daemon.nats.port import ClientPort
from overlayd.daemon.server import Daemon
from overlayd.daemon.web.http import HttpPort
from overlayd.lab.geography import world
from overlayd.lab.simulator import Simulator
from tests.meshes import is_whole

STEP_S = 0.05


def cities(count, links=4):
    """Each city has links to half that many of its nearest forerunners, and to as many at random."""
    table = world(count)
    simulator = Simulator(lambda a, b: table.one_way_ms[a][b])
    for name, delays_ms in zip(table.names, table.one_way_ms, strict=True):
        others = sorted(simulator.hosts, key=lambda host: delays_ms[host.site])
        near, far = others[: links // 2], others[links // 2 :]
        peers = near + simulator.rng.sample(far, min(len(far), links // 2))
        simulator.add(name, uplink_bps=10e6, peers=peers, config={"choose_links": False})
    simulator.run_until(lambda: is_whole(simulator), step_s=0.5)
    return simulator


@contextlib.asynccontextmanager
async def served(simulator):
    """Gives the page's address. Meanwhile the simulation runs at no more than real speed."""
    host = simulator.hosts[0]
    daemon = Daemon(make_settings())
    daemon.name, daemon.node = host.name, host.node
    daemon.broker = Broker(host.node, host.name, (), daemon.settings.max_event_bytes)
    daemon.port = ClientPort(daemon)
    daemon.turn_soon = lambda: simulator.touch(host)

    async def keep_running():
        while True:
            simulator.run(STEP_S)
            await asyncio.sleep(STEP_S)

    sock, port = socket.create_server(("127.0.0.1", 0)), HttpPort(daemon)
    with mock.patch("overlayd.daemon.net.driver.monotonic_ns", lambda: 1000 * simulator.clock_us(host)):
        await port.listen(sock)
        running = asyncio.create_task(keep_running())
        try:
            yield f"http://127.0.0.1:{sock.getsockname()[1]}/"
        finally:
            running.cancel()
            port.close()


async def _show(count):
    async with served(cities(count, links=8)) as url:
        print(url, flush=True)
        await asyncio.Event().wait()


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(_show(int(sys.argv[1])))
