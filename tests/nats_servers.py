"""Real nats-servers on loopback, each on ports of the kernel's choosing."""

import contextlib
import itertools
import re
import signal
import subprocess
import sysconfig
from pathlib import Path

import nats

from tests.processes import PATIENCE_S, until

PROGRAM = Path(sysconfig.get_path("scripts"), "nats-server")
ANY_PORT = "127.0.0.1:-1"


async def known(subscriber, publisher):
    """Returns once the publisher's server knows the subscriber's subscriptions, which spread in order."""
    probe = await subscriber.subscribe(subscriber.new_inbox())

    async def arrived():
        await publisher.publish(probe.subject)
        return probe.pending_msgs

    await until(arrived, "subscriptions to spread")


async def everybody_knows(clients):
    """Afterwards each client has also had all that the others published before."""
    for subscriber, publisher in itertools.permutations(clients, 2):
        await known(subscriber, publisher)


class NatsServer:
    def __init__(self, folder, config):
        self.config = config
        self._log_path = folder / "log"
        (folder / "nats.conf").write_text(config)
        with self._log_path.open("wb") as log:
            self.process = subprocess.Popen([PROGRAM, "-c", "nats.conf"], cwd=folder, stderr=log)

    @property
    def log(self):
        return self._log_path.read_text()

    async def address(self, of):
        """`of` is client, route, leafnode, websocket or MQTT."""

        def find():
            assert self.process.poll() is None, self.log
            return re.search(rf"Listening for {of} \w+ on (?:\w+://)?(\S+)\n", self.log)

        return (await until(find, f"the {of} port"))[1]

    async def until_logged(self, text):
        await until(lambda: text in self.log, f"{text!r} in a nats-server's log")

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def kill(self):
        self.process.kill()
        self.process.wait()


class NatsServers:
    """Starts servers, and on leaving its `with` kills them."""

    def __init__(self, folder):
        self._folder = folder
        self._servers = []

    async def start(self, config):
        (folder := self._folder / f"nats-{len(self._servers)}").mkdir()
        self._servers.append(server := NatsServer(folder, config))
        server.clients = await server.address("client")
        return server

    async def leaf(self, name, *hubs, more="", remote=""):
        """A server with one remote, which lists `hubs`. `remote` adds to that, and `more` to the whole."""
        urls = ", ".join(f'"nats-leaf://{hub}"' for hub in hubs)
        remotes = f"remotes [{{ urls: [{urls}], no_randomize: true, first_info_timeout: '{PATIENCE_S}s'\n{remote} }}]"
        naming = f"server_name: {name}" if name else ""
        return await self.start(f"{naming}\nlisten: {ANY_PORT}\nleafnodes {{ reconnect: '50ms', {remotes} }}\n{more}")

    async def cluster(self, name, *hubs):
        """A server for each of `hubs`, attached to it."""
        servers, routes = [], []
        for number, hub in enumerate(hubs):
            block = f"cluster {{ name: {name}, listen: '{ANY_PORT}', pool_size: -1, routes: [{', '.join(routes)}] }}"
            servers.append(await self.leaf(f"{name}{number}", hub, more=block))
            routes.append(f'"nats://{await servers[-1].address("route")}"')
        return servers

    def __enter__(self):
        return self

    def __exit__(self, *details):
        for number, server in enumerate(self._servers):
            server.kill()
            print(f"--- log of nats-server {number}\n{server.log[-6000:]}")


@contextlib.asynccontextmanager
async def nats_clients():
    """Gives a function that connects nats-py to an address. The clients do not reconnect, and are closed at the end."""
    clients = []

    async def connect(address, **options):
        clients.append(await nats.connect(address, connect_timeout=PATIENCE_S, allow_reconnect=False, **options))
        return clients[-1]

    try:
        yield connect
    finally:
        for client in clients:
            with contextlib.suppress(OSError):  # its server was killed
                await client.close()


async def pending(subscription):
    """Takes the data of the messages that have come so far."""
    return [(await subscription.next_msg()).data for _ in range(subscription.pending_msgs)]
