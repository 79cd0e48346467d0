"""A price feed: an exchange publishes ticks, and every desk gets each one, once and in order.

It runs as it is, on three nodes inside this process. Against real nodes, use `overlayd.connect(ADDRESS)` instead of
`local_mesh`.
"""

import asyncio
import random

import overlayd
from overlayd.testing import local_mesh

TICKS = 500


async def run_exchange(mesh: overlayd.Mesh) -> None:
    prices, rng = {"eur": 1.08, "gbp": 1.27, "chf": 1.13}, random.Random(1)
    for _ in range(TICKS):
        currency = rng.choice(list(prices))
        prices[currency] *= rng.gauss(1, 0.001)
        # To be fair to the desks, hasten the last of them, not the average one.
        await mesh.publish(f"prices.{currency}", f"{prices[currency]:.4f}", objective="min-max")
    receipt = await mesh.publish("prices.close", receipt=True)
    print(f"the close reached {', '.join(receipt.reached)}")


async def run_desk(name: str, events: overlayd.Subscription) -> None:
    latest: dict[str, float] = {}
    ticks = 0
    async for event in events:
        if event.subject == "prices.close":
            print(f"{name} got {ticks} ticks from {event.source}, and eur closed at {latest['prices.eur']}")
            return
        latest[event.subject] = float(event.data)
        ticks += 1


async def main() -> None:
    async with (
        local_mesh("london", "tokyo", "chicago") as (london, tokyo, chicago),
        # Once these return, London knows of them: not even the first tick can be missed.
        tokyo.subscribe("prices.*") as in_tokyo,
        chicago.subscribe("prices.*") as in_chicago,
    ):
        await asyncio.gather(run_exchange(london), run_desk("tokyo", in_tokyo), run_desk("chicago", in_chicago))


asyncio.run(main())
