"""Requests that the node itself answers on the client port, in JSON, under `$OVERLAY.`."""

import asyncio
import json
from collections.abc import Awaitable, Callable
from dataclasses import asdict
from typing import Any

from overlayd.daemon.admin.admin import Admin
from overlayd.daemon.broker.broker import RESERVED_PREFIX, Broker
from overlayd.daemon.broker.client import Client
from overlayd.daemon.net.driver import now_us
from overlayd.errors import OverlaydError
from overlayd.node.api import Event, Options, show_address
from overlayd.text import quoted

LOCAL_PREFIXES = (RESERVED_PREFIX, b"$JS.API.")
MAX_WAITING_REQUESTS = 20_000

_PING = b"$OVERLAY.PING"
# In the form of JetStream's own answer from a server that has it turned off.
_NO_JETSTREAM = {"error": {"code": 503, "err_code": 10076, "description": "overlayd has no JetStream"}}


async def ping(admin: Admin, request: Event) -> object:
    """The answer shows that the node has taken all that the client sent before."""
    return {"node": admin.config.name}


async def sync(admin: Admin, request: Event) -> object:
    await admin.sync()
    return {}


async def status(admin: Admin, request: Event) -> object:
    return admin.status()


async def peers(admin: Admin, request: Event) -> object:
    links = admin.node.link_statuses(now_us())
    return [asdict(link) | {"address": show_address(link.address)} for link in links]


async def routes(admin: Admin, request: Event) -> object:
    return [vars(path) for path in admin.node.path_statuses()]


async def plan(admin: Admin, request: Event) -> object:
    planned = admin.node.plan_status(*imagined_event(admin, request), now_us())
    admin.turn_soon()
    return planned.as_dict()


async def trace(admin: Admin, request: Event) -> object:
    return await admin.trace(*imagined_event(admin, request))


def imagined_event(admin: Admin, request: Event) -> tuple[bytes | None, int, Options]:
    """The subject and size in a request's JSON, and the options that its headers would give such an event."""
    try:
        asked: Any = json.loads(request.data)
        subject, size = None if asked["subject"] is None else asked["subject"].encode(), asked["size"]
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise OverlaydError('the request must be JSON such as {"subject": "prices.eur", "size": 1000}') from None
    if type(size) is not int or not 0 <= size <= admin.config.max_event_bytes:
        raise OverlaydError(f"the size must be a whole number from 0 to {admin.config.max_event_bytes}")
    return subject, size, admin.options_for(subject, request.headers)


# A handler's result is the answer. An OverlaydError becomes {"error": its message}.
HANDLERS: dict[bytes, Callable[[Admin, Event], Awaitable[object]]] = {
    _PING: ping,
    b"$OVERLAY.SYNC": sync,
    b"$OVERLAY.STATUS": status,
    b"$OVERLAY.PEERS": peers,
    b"$OVERLAY.ROUTES": routes,
    b"$OVERLAY.PLAN": plan,
    b"$OVERLAY.TRACE": trace,
}


class Services:
    """Answers each request in a task of its own."""

    def __init__(self, admin: Admin, broker: Broker) -> None:
        self._admin = admin
        self._broker = broker
        self._tasks: set[asyncio.Task[None]] = set()

    def handle(self, client: Client, request: Event) -> None:
        broker = self._broker
        if not request.reply:
            client.refuse(request.subject, "it takes only requests")
        elif not request.subject.startswith(RESERVED_PREFIX):
            broker.answer(client, request.reply, _NO_JETSTREAM)
        elif request.subject not in HANDLERS:
            broker.answer(client, request.reply, {"error": f"this node does not answer {quoted(request.subject)}"})
        elif len(self._tasks) >= MAX_WAITING_REQUESTS:
            broker.answer(client, request.reply, {"error": f"{MAX_WAITING_REQUESTS} requests are waiting already"})
        else:
            task = asyncio.create_task(self._answer(client, request))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()

    async def _answer(self, client: Client, request: Event) -> None:
        if request.subject == _PING:
            await self._broker.held.wait_for(client)
        try:
            content = await HANDLERS[request.subject](self._admin, request)
        except OverlaydError as error:
            content = {"error": str(error)}
        self._broker.answer(client, request.reply, content)
        self._admin.turn_soon()
