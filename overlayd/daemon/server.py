"""A node with its sockets, in whatever asyncio loop is running."""

import contextlib
import random
import socket
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

from overlayd import __version__
from overlayd.daemon.admin.admin import Admin
from overlayd.daemon.admin.services import Services
from overlayd.daemon.broker.broker import Broker
from overlayd.daemon.config.access import tls_context
from overlayd.daemon.config.files import SettingsError
from overlayd.daemon.config.publish_policy import PublishPolicies
from overlayd.daemon.config.settings import MESH_PORT, SETTINGS, Settings
from overlayd.daemon.endpoints import Endpoint, bind
from overlayd.daemon.leaf.fences import MARKER_ORIGIN
from overlayd.daemon.leaf.port import LeafPort, watched_prefix
from overlayd.daemon.logs import report, report_fault
from overlayd.daemon.nats.port import ClientPort
from overlayd.daemon.net.driver import Driver, now_us
from overlayd.daemon.net.resolver import Resolver
from overlayd.daemon.net.udp import DatagramSocket, open_socket
from overlayd.daemon.shutdown import Shutdown
from overlayd.daemon.web.http import HttpPort
from overlayd.node.api import (
    Address,
    Config,
    Delivery,
    Gap,
    InterestChange,
    Notice,
    PublishError,
    Receipt,
    Report,
    Synced,
)
from overlayd.node.core import Node
from overlayd.text import quoted
from overlayd.wire.names import MAX_NAME_BYTES
from overlayd.wire.noise import KEY_BYTES

RELOADABLE = ("keys", "token", "user", "password", "tls_cert", "tls_key", "tls_ca", "rules")

SocketWrapper = Callable[[DatagramSocket], DatagramSocket]


class Daemon:
    """Builds a node's parts, connects them, and starts, reloads and stops them. No part holds the whole."""

    # These exist from `start` on.
    name: str
    node: Node
    broker: Broker
    admin: Admin
    port: ClientPort
    leaf_port: LeafPort

    def __init__(self, settings: Settings, wrap_socket: SocketWrapper | None = None) -> None:
        self.settings = settings
        self.addresses: dict[str, str | None] = {"listen": None, "clients": None, "http": None}  # as bound
        self.has_given_up = False  # whether its stop lost events
        self._wrap_socket = wrap_socket
        self._cleanup = contextlib.ExitStack()
        self._is_stopping = False
        self._has_joined = self._was_ready = False  # as the log has said

    @property
    def is_ready(self) -> bool:
        return self.node.ready and not self._is_stopping

    async def start(self) -> None:
        try:
            await self._start()
        except BaseException:
            self.close()
            raise

    async def stop(self) -> None:
        """Warns the clients, sends on what they have published, and leaves the mesh."""
        if self._is_stopping:
            return
        self._is_stopping = True
        shutdown = Shutdown(self.settings, self.node, self.broker, self.port, self.leaf_port)
        try:
            await shutdown.run()
        finally:
            self.has_given_up = shutdown.has_given_up
            self.close()

    def close(self) -> None:
        """Stops at once, which to the mesh looks like a crash."""
        self._is_stopping = True
        self._cleanup.close()

    def reload(self, fresh: Settings) -> None:
        """Takes up all that can change in a running node, or nothing if any of it is wrong."""
        settings = replace(self.settings, **{name: getattr(fresh, name) for name in RELOADABLE})
        for name in ("keys", "tls_cert", "tls_ca"):
            if bool(getattr(settings, name)) != bool(getattr(self.settings, name)):
                raise SettingsError(f"going from no {SETTINGS[name].name} to one, or back, needs a restart")
        has_moved = any(getattr(settings, port) != getattr(fresh, port) for port in ("clients", "http", "leafnodes"))
        if has_moved and not settings.token:
            raise SettingsError("moving the client, leaf or HTTP port needs a restart")
        tls = tls_context(settings)
        self._check_rules(settings)
        if settings.keys != self.settings.keys:
            self.node.set_keys(settings.keys, now_us())
        self.settings = self.port.settings = self.leaf_port.settings = settings
        self.port.tls = self.leaf_port.tls = tls
        self._http_port.token = settings.token
        self.broker.policies = PublishPolicies(settings.rules)
        self._driver.turn()
        report("info", "reload", f"reloaded keys ({len(settings.keys)} valid), credentials and rules")
        if stale := [each.name for name, each in SETTINGS.items() if getattr(settings, name) != getattr(fresh, name)]:
            report("warning", "reload", f"a change of {', '.join(stale)} needs a restart")

    async def sync(self) -> None:
        """Returns once every reachable node knows this one's subscriptions."""
        await self.admin.sync()

    def status(self) -> dict[str, Any]:
        clients = {
            "connected": len(self.port.connections),
            "held": len(self.broker.held.clients),
            "held_bytes": self.broker.held.held_bytes(),
            "subscriptions": sum(len(each.client.subscriptions) for each in self.port.connections),
            "counters": asdict(self.broker.counters),
        }
        ours = {"ready": self.is_ready, "version": __version__, "addresses": self.addresses, "clients": clients}
        return asdict(self.node.status(now_us())) | ours | self.leaf_port.status()

    async def _start(self) -> None:
        settings, cleanup = self.settings, self._cleanup
        udp = open_socket(settings.mesh_endpoint, settings.socket_buffer_bytes)
        cleanup.callback(udp.close)
        self._bound = Endpoint(*udp.getsockname())
        self.addresses["listen"] = str(self._bound)
        clients, http = self._bind("clients", settings.clients), self._bind("http", settings.http)
        leafnodes = self._bind("leafnodes", settings.leafnodes)
        if self._wrap_socket is not None:
            udp = self._wrap_socket(udp)
            cleanup.callback(udp.close)

        self.name = settings.name or _default_name(self._bound.port)
        self.node = Node(self._config(), random.SystemRandom(), now_us())
        self._check_rules(settings)
        self._driver = Driver(self.node, udp, self._on_turn)
        cleanup.callback(self._driver.close)
        self.broker = Broker(self.node, self._driver, settings.rules, settings.read_ahead_bytes)
        cleanup.callback(self.broker.held.close)
        self.admin = Admin(self.node, self.broker, self)
        services = Services(self.admin, self.broker)
        cleanup.callback(services.close)
        self.port = ClientPort(settings, self.broker, services)
        cleanup.callback(self.port.close)
        self.leaf_port = LeafPort(settings, self.broker, self.admin)
        cleanup.callback(self.leaf_port.close)
        self._http_port = HttpPort(self.admin, settings.token)
        cleanup.callback(self._http_port.close)

        resolver = Resolver(settings.joins, settings.peers, self._can_reach, self._set_targets)
        cleanup.callback(resolver.stop)
        resolver.start()
        if leafnodes is not None:
            await self.leaf_port.listen(leafnodes, self.node.status(now_us()).id)
        if clients is not None:
            await self.port.listen(clients, self.node.status(now_us()).id)
        if http is not None:
            await self._http_port.listen(http)

    def _bind(self, name: str, endpoint: Endpoint | None) -> socket.socket | None:
        if endpoint is None:
            return None
        sock = self._cleanup.enter_context(bind(endpoint, socket.SOCK_STREAM, name))
        self.addresses[name] = str(Endpoint(*sock.getsockname()[:2]))
        return sock

    def _config(self) -> Config:
        settings = self.settings
        only_pinned = bool(settings.peers) and not settings.joins
        return Config(
            name=self.name,
            keys=settings.keys or (bytes(KEY_BYTES),),
            addresses=tuple((host, port) for host, port in settings.advertised or [self._bound]),
            uplink_bps=settings.uplink_bps,
            max_fanout=settings.max_fanout,
            price=settings.price,
            choose_links=not only_pinned if settings.choose_links is None else settings.choose_links,
            max_event_bytes=settings.max_event_bytes,
            retention_us=settings.retention_us,
            retention_bytes=settings.retention_bytes,
            alone_after_us=settings.alone_after_us,
            watched_prefix=watched_prefix(settings),
        )

    def _check_rules(self, settings: Settings) -> None:
        """Only the node knows its algorithms, and which options go together."""
        for pattern, options in settings.rules:
            try:
                self.node.plan_status(b"rule", 0, replace(options, to=None), now_us())
            except PublishError as error:
                raise SettingsError(f"the rule for {quoted(pattern)}: {error}") from None

    def _can_reach(self, target: Endpoint) -> bool:
        if (self._bound.is_loopback or not self.settings.keys) and not target.is_loopback:
            return False
        return self._bound.host == "::" or (":" in self._bound.host) == (":" in target.host)

    def _set_targets(self, joins: list[Address], peers: list[Address], unresolved: bool) -> None:
        self.node.set_targets(joins, peers, now_us(), unresolved=unresolved)
        self._driver.turn()

    def _on_turn(self, notices: list[Notice]) -> None:
        for notice in notices:
            try:
                self._act_on(notice)
            except Exception as error:  # the notices behind it are other clients' events
                report_fault(error)
        self.broker.end_turn()
        if not (self._has_joined and self._was_ready):
            self._log_arrival()

    def _log_arrival(self) -> None:
        if not self._has_joined and (links := self.node.link_statuses(now_us())):
            self._has_joined = True
            report("info", "arrival", f"joined a mesh, with a first link to {links[0].name}")
        if not self._was_ready and self.node.ready:
            self._was_ready = True
            nodes = self.node.status(now_us()).nodes
            company = f"in a mesh of {nodes} nodes" if nodes > 1 else "alone so far"
            report("info", "arrival", f"ready for clients, {company}")

    def _act_on(self, notice: Notice) -> None:
        match notice:
            case Delivery(origin=origin) if origin == MARKER_ORIGIN:
                self.leaf_port.on_markers(notice)
            case Delivery():
                self.broker.deliver(notice)
            case Gap():
                self.broker.tell_of_gap(notice)
            case InterestChange():
                self.leaf_port.on_interest_change(notice)
            case Receipt():
                self.broker.hand_over(notice)
            case Synced():
                self.admin.on_synced(notice)
            case Report(level, kind, text):
                report(level, kind, text)


def _default_name(port: int) -> str:
    """Nodes that share a host differ in their ports."""
    suffix = "" if port == MESH_PORT else f"-{port}"
    return (socket.gethostname() or "node")[: MAX_NAME_BYTES - len(suffix)] + suffix
