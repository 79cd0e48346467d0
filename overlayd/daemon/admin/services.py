"""Requests that the node itself answers on the client port, in JSON, under `$OVERLAY.`."""

import asyncio
import json
from collections.abc import Awaitable, Callable
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from overlayd.daemon.broker.broker import RESERVED_PREFIX
from overlayd.daemon.broker.client import Client
from overlayd.daemon.loading import load
from overlayd.daemon.net.driver import now_us
from overlayd.errors import OverlaydError
from overlayd.node.api import Event, Options, show_address
from overlayd.text import quoted

if TYPE_CHECKING:
    from overlayd.daemon.server import Daemon

LOCAL_PREFIXES = (RESERVED_PREFIX, b"$JS.API.")
MAX_WAITING_REQUESTS = 20_000

# In the form of JetStream's own answer from a server that has it turned off.
_NO_JETSTREAM = {"error": {"code": 503, "err_code": 10076, "description": "overlayd has no JetStream"}}


async def ping(daemon: "Daemon", request: Event) -> object:
    """The answer shows that the node has taken all that the client sent before."""
    return {"node": daemon.name}


async def sync(daemon: "Daemon", request: Event) -> object:
    await daemon.sync()
    return {}


async def status(daemon: "Daemon", request: Event) -> object:
    return daemon.status()


async def peers(daemon: "Daemon", request: Event) -> object:
    links = daemon.node.link_statuses(now_us())
    return [asdict(link) | {"address": show_address(link.address)} for link in links]


async def routes(daemon: "Daemon", request: Event) -> object:
    return [vars(path) for path in daemon.node.path_statuses()]


async def plan(daemon: "Daemon", request: Event) -> object:
    planned = daemon.node.plan_status(*imagined_event(daemon, request), now_us())
    daemon.turn_soon()
    return asdict(planned)


async def trace(daemon: "Daemon", request: Event) -> object:
    await load("overlayd.daemon.admin.tracing")
    from overlayd.daemon.admin import tracing

    return await tracing.trace(daemon, *imagined_event(daemon, request))


def imagined_event(daemon: "Daemon", request: Event) -> tuple[bytes | None, int, Options]:
    """The subject and size in a request's JSON, and the options that its headers would give such an event."""
    try:
        asked: Any = json.loads(request.data)
        subject, size = None if asked["subject"] is None else asked["subject"].encode(), asked["size"]
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise OverlaydError('the request must be JSON such as {"subject": "prices.eur", "size": 1000}') from None
    if type(size) is not int or not 0 <= size <= daemon.settings.max_event_bytes:
        raise OverlaydError(f"the size must be a whole number from 0 to {daemon.settings.max_event_bytes}")
    return subject, size, options_for(daemon, subject, request.headers)


def options_for(daemon: "Daemon", subject: bytes | None, headers: bytes) -> Options:
    """No subject stands for an event to every node, which only a rule for all subjects applies to."""
    sending = daemon.broker.policies.look_up(RESERVED_PREFIX + b"ALL" if subject is None else subject, headers)
    if sending.refusal:
        raise OverlaydError(sending.refusal)
    return sending.options


# A handler's result is the answer. An OverlaydError becomes {"error": its message}.
HANDLERS: dict[bytes, Callable[["Daemon", Event], Awaitable[object]]] = {
    b"$OVERLAY.PING": ping,
    b"$OVERLAY.SYNC": sync,
    b"$OVERLAY.STATUS": status,
    b"$OVERLAY.PEERS": peers,
    b"$OVERLAY.ROUTES": routes,
    b"$OVERLAY.PLAN": plan,
    b"$OVERLAY.TRACE": trace,
}


class Services:
    def __init__(self, daemon: "Daemon") -> None:
        self._daemon = daemon
        self._tasks: set[asyncio.Task[None]] = set()

    def handle(self, client: Client, request: Event) -> None:
        broker = self._daemon.broker
        if not request.reply:
            client.send_error(f"Permissions Violation for Publish to {quoted(request.subject)}: it takes only requests")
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
        try:
            content = await HANDLERS[request.subject](self._daemon, request)
        except OverlaydError as error:
            content = {"error": str(error)}
        self._daemon.broker.answer(client, request.reply, content)
        self._daemon.turn_soon()
