"""An application of typed events. `make lint` checks it with strict mypy, and test_typed_events.py runs it.

Strict mypy reports an ignore comment that is not needed, so each one here asserts that the line is an error.
"""

from dataclasses import dataclass
from typing import Any, assert_type

from pydantic import BaseModel, TypeAdapter

import overlayd
from overlayd import BlockingMesh, Event, Mesh, Subscription


class Tick(BaseModel):
    symbol: str
    price: float


@dataclass
class Order:
    symbol: str


async def trade(mesh: Mesh) -> list[float]:
    async with mesh.subscribe("ticks", model=Tick) as ticks, mesh.subscribe("ticks") as raw:
        assert_type(ticks, Subscription[Tick])
        assert_type(raw, Subscription)
        assert_type(await mesh.publish("ticks", Tick(symbol="eur", price=1.08)), None)
        receipt = await mesh.publish("ticks", {"symbol": "gbp", "price": 1.27}, format="msgpack", receipt=True)
        assert_type(receipt, overlayd.Receipt)
        assert_type(await raw.next(), Event[bytes])
        prices = [assert_type((await ticks.next()).data.price, float)]
        async for event in ticks:
            return [*prices, assert_type(event, Event[Tick]).data.price]
    return prices


async def ask(mesh: Mesh, order: Event[Order]) -> None:
    await mesh.respond(order, Tick(symbol=order.data.symbol, price=1), priority="urgent")
    assert_type(await mesh.request("quote", Order("eur"), model=Tick, paths=2), Event[Tick])
    assert_type(await mesh.request("quote", model=dict[str, float]), Event[dict[str, float]])
    assert_type(await mesh.request("quote", model=TypeAdapter[Tick | Order](Tick | Order)), Event[Tick | Order])
    assert_type(await mesh.request("quote"), Event)
    status = await mesh.status()
    assert_type(status.clients.connected, int)
    assert_type((await mesh.peers())[0].delay_ms, float)
    assert_type((await mesh.routes())[0].hops, list[str])
    assert_type((await mesh.trace()).hops[0].planned.link_ms, float)
    assert_type((await mesh.plan("ticks")).mean_ms, float)
    as_before: dict[str, Any] = status
    print(as_before, status.nmae)  # type: ignore[attr-defined]
    await mesh.publish("ticks", 1.08)  # type: ignore[call-overload]
    await mesh.publish("ticks", priority="high")  # type: ignore[call-overload]


def without_await(mesh: BlockingMesh) -> None:
    with mesh.subscribe("ticks", model=Tick) as ticks:
        assert_type(ticks.poll(), list[Event[Tick]])
        assert_type(next(ticks).data, Tick)
    assert_type(mesh.subscribe("ticks").next().data, bytes)
    assert_type(mesh.request("quote", Order("eur"), model=Tick).data, Tick)
    assert_type(mesh.status(), overlayd.Status)
