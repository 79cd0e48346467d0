"""Serves the real dashboard for the first node of a simulated mesh, to see it at sizes too large for processes.

python -m tests.simulated_site 200
"""

import asyncio
import contextlib
import socket
import sys
from dataclasses import asdict
from types import SimpleNamespace
from unittest import mock

from overlayd import __version__
from overlayd.daemon.admin.admin import Admin
from overlayd.daemon.broker.broker import Broker
from overlayd.daemon.net.driver import now_us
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
    node = host.node
    turns = SimpleNamespace(turn_soon=lambda: simulator.touch(host))
    of_daemon = {"version": __version__, "leaves_in_mesh": []}
    health = SimpleNamespace(is_ready=True, status=lambda: asdict(node.status(now_us())) | of_daemon)
    admin = Admin(node, Broker(node, turns, (), 0), health)

    async def keep_running():
        while True:
            simulator.run(STEP_S)
            await asyncio.sleep(STEP_S)

    sock, port = socket.create_server(("127.0.0.1", 0)), HttpPort(admin, None)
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
