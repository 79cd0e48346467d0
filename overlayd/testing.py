"""A small mesh for an application's tests: real nodes on loopback, all in the running event loop."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

from overlayd.client.errors import TimedOutError
from overlayd.client.mesh import Mesh
from overlayd.daemon.config.keys import new_key
from overlayd.daemon.net.driver import now_us
from overlayd.daemon.server import Daemon
from overlayd.embedded import connect_to, start_daemon

__all__ = ["local_mesh"]

_FORMING_S = 30.0


@contextlib.asynccontextmanager
async def local_mesh(*names: str, **settings: object) -> AsyncIterator[list[Mesh]]:
    """Starts a node for each name, and gives a connection to each once all know one another.

        async with local_mesh("paris", "tokyo") as (paris, tokyo):
            ...

    `settings` go to every node, as for `overlayd.embed`. Each node's client port is free of tokens, for the code
    under test: its address is `(await paris.status()).addresses.clients`.
    """
    common = {"listen": "127.0.0.1:0", "clients": "127.0.0.1:0", "key": new_key()} | settings
    daemons: list[Daemon] = []
    async with contextlib.AsyncExitStack() as stack:
        meshes = []
        for name in names:
            place = {"join": [each.addresses["listen"] for each in daemons]} if daemons else {"alone_after": "0s"}
            daemon = await start_daemon(common | place | {"name": name})
            daemons.append(daemon)
            meshes.append(await stack.enter_async_context(await connect_to(daemon)))
        await _formed(daemons)
        yield meshes


async def _formed(daemons: list[Daemon]) -> None:
    deadline_us = now_us() + _FORMING_S * 1e6
    while not all(each.is_ready and each.node.status(now_us()).nodes == len(daemons) for each in daemons):
        if now_us() > deadline_us:
            raise TimedOutError(f"the mesh did not form within {_FORMING_S:g} s; are the names all different?")
        await asyncio.sleep(0.005)
