"""A game in which each player's moves go only to the nodes whose players are near, which change from frame to frame.

There is no group to join or leave. Each event names its receivers, and its tree is made for them on the spot.
It runs as it is, on four nodes inside this process, with one player each.
"""

import asyncio
import contextlib
import math

import overlayd
from overlayd.testing import local_mesh

FRAMES = 60
FRAME_S = 1 / 60
BEACON_FRAMES = 10  # how often a player tells everyone where it is
SIGHT = 30.0

# Each walks a straight line: where it starts, and its step a frame. Nobody comes near the hermit.
WALKS = {
    "paris": ((0, 0), (2, 0)),
    "tokyo": ((20, 10), (0, 0)),
    "lima": ((100, -10), (0, 0)),
    "hermit": ((0, 500), (0, 1)),
}


async def play(mesh: overlayd.Mesh, events: overlayd.Subscription[list[float]]) -> None:
    (x, y), (step_x, step_y) = WALKS[mesh.node]
    others: dict[str, list[float]] = {}
    audiences: list[list[str]] = []
    watched = set()
    for frame in range(FRAMES):
        for event in events.poll():
            if event.source != mesh.node:
                others[event.source] = event.data
                if event.subject == "game.move":
                    watched.add(event.source)

        x, y = x + step_x, y + step_y
        near = sorted(name for name, place in others.items() if math.dist(place, (x, y)) < SIGHT)
        # A late move is worthless, since the next one replaces it: never repair one, nor wait for one.
        await mesh.publish("game.move", [x, y], to=near, delivery="best-effort", deadline_ms=100)
        if frame % BEACON_FRAMES == 0:
            await mesh.publish("game.beacon", [x, y])
        if near and near not in audiences:
            audiences.append(near)
        await asyncio.sleep(FRAME_S)
    print(f"{mesh.node} sent moves to {audiences} and saw those of {sorted(watched)}")


async def main() -> None:
    async with local_mesh(*WALKS) as meshes, contextlib.AsyncExitStack() as stack:
        openings = [mesh.subscribe("game.*", model=list[float]) for mesh in meshes]
        subscriptions = [await stack.enter_async_context(opening) for opening in openings]
        await asyncio.gather(*map(play, meshes, subscriptions))


asyncio.run(main())
