import array
import asyncio
import enum
import json
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal

import msgpack
import pytest
from pydantic import BaseModel, ConfigDict, Field, computed_field, field_validator

import overlayd
from tests.client.typed_application import Order, Tick, trade
from tests.processes import PATIENCE_S

FORMATS = ["json", "msgpack"]


class Side(enum.Enum):
    BUY = "buy"


class Trade(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid")

    side: Side
    at: datetime
    price: Decimal
    lots: dict[int, tuple[int, int]]
    trader_id: str = Field(alias="traderId")

    @computed_field
    def value(self) -> Decimal:
        return self.price * len(self.lots)


@dataclass
class Picture:
    pixels: bytes


@pytest.fixture
async def mesh(nodes):
    return await nodes.connect(await nodes.start("a"))


async def test_the_typed_application(mesh):
    assert await asyncio.wait_for(trade(mesh), PATIENCE_S) == [1.08, 1.27]


@pytest.mark.parametrize("format", FORMATS)
async def test_a_strict_model_comes_back_whole(mesh, format):
    sent = Trade(side=Side.BUY, at=datetime.now(UTC), price=Decimal("1.10"), lots={1: (2, 3)}, traderId="é")
    trades = await mesh.subscribe("s", model=Trade)
    await mesh.publish("s", sent, format=format)
    expected = overlayd.Event("s", sent, "a", None, {"Content-Type": f"application/{format}"})
    assert await trades.next(PATIENCE_S) == expected


async def test_other_languages_can_read_and_write_the_events(mesh):
    raw, ticks = await mesh.subscribe("out"), await mesh.subscribe("in", model=Tick, format="msgpack")
    tick = {"symbol": "eur", "price": 1.08}
    await mesh.publish("out", Tick(**tick))
    await mesh.publish("out", Picture(b"\xff\0"), headers={"content-type": "application/x-msgpack"})
    await mesh.publish("out", array.array("B", b"buffer"))
    assert json.loads((await raw.next(PATIENCE_S)).data) == tick
    picture = await raw.next(PATIENCE_S)
    assert (msgpack.unpackb(picture.data), list(picture.headers)) == ({"pixels": b"\xff\0"}, ["content-type"])
    assert (await raw.next(PATIENCE_S)).data == b"buffer"
    await mesh.publish("in", msgpack.packb(tick))
    await mesh.publish("in", json.dumps(tick), headers={"Content-Type": "application/json; charset=utf-8"})
    assert [(await ticks.next(PATIENCE_S)).data for _ in FORMATS] == [Tick(**tick)] * 2


async def test_an_event_that_does_not_fit_is_reported_and_the_subscription_goes_on(mesh, caplog):
    class Listed(Tick):
        @field_validator("symbol")
        @classmethod
        def look_up(cls, symbol):
            return {"eur": "EUR"}[symbol]

    errors = []
    ticks, unhandled = [await mesh.subscribe("s", model=Listed, on_invalid=each) for each in (errors.append, None)]
    await mesh.publish("s", {"symbol": "eur", "price": "high"})
    await mesh.publish("s", b"\xff")
    await mesh.publish("s", b"\xc1", headers={"Content-Type": "application/msgpack"})
    await mesh.publish("s", {"symbol": "doge", "price": 1})
    await mesh.publish("s", {"symbol": "eur", "price": 1})
    for events in (ticks, unhandled):
        assert ((await events.next(PATIENCE_S)).data.symbol, events.invalid) == ("EUR", 4)
    assert str(errors[0]).startswith("an event on s from a does not fit Listed: price: ")
    assert (errors[1].event.data, str(errors[2]).endswith("invalid msgpack")) == (b"\xff", True)
    assert str(errors[0]) in caplog.text


@pytest.mark.parametrize("format", FORMATS)
async def test_a_request_is_answered_in_its_own_format(mesh, format):
    orders = await mesh.subscribe("quote", model=Order)

    async def quote(price):
        asking = asyncio.ensure_future(mesh.request("quote", Order("eur"), model=Tick, format=format, timeout=None))
        order = await orders.next(PATIENCE_S)
        await mesh.respond(order, {"symbol": order.data.symbol, "price": price})
        return await asking

    reply = await quote(2)
    assert (reply.data, reply.headers) == (Tick(symbol="eur", price=2), {"Content-Type": f"application/{format}"})
    with pytest.raises(overlayd.InvalidEventError, match="does not fit Tick: price"):
        await quote(None)


async def test_what_is_no_model_is_refused_at_once(mesh):
    with pytest.raises(overlayd.RefusedError, match="cannot serve as a model"):
        await mesh.subscribe("s", model=asyncio.Lock)
