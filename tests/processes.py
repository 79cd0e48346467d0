"""Real daemons on loopback for tests, each on ports of the kernel's choosing."""

import asyncio
import contextlib
import inspect
import json
import os
import signal
import subprocess
import sys
import time

import overlayd

KEY = "dGVzdHMtb25seS1ub3QtYS1zZWNyZXQtMDEyMzQ1Njc="
PATIENCE_S = 60  # only a failing test waits this long
OVERLAYD = (sys.executable, "-m", "overlayd")


def environment(**variables):
    """The tests' own environment, without any settings that the developer's shell has."""
    ours = {name: value for name, value in os.environ.items() if not name.startswith("OVERLAYD_")}
    return ours | {name: value for name, value in variables.items() if value is not None}


async def until(condition, what="the condition"):
    """Waits for a function, async or not, to return something true, and returns that."""
    deadline = time.monotonic() + PATIENCE_S
    while True:
        result = condition()
        if result := (await result if inspect.isawaitable(result) else result):
            return result
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        await asyncio.sleep(0.01)


class NodeProcess:
    """`listen`, `clients` and `http` are its addresses as HOST:PORT."""

    def __init__(self, name, words, env, log_path):
        self.name = name
        self._log_path = log_path
        with log_path.open("ab") as log:
            self.process = subprocess.Popen(
                words, env=env, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=log
            )
        with self.process.stdout as output:
            line = output.readline()
        assert line, f"{name} did not start:\n{self.log}"
        addresses = json.loads(line)
        self.listen, self.clients, self.http = addresses["listen"], addresses["clients"], addresses["http"]
        self.leafnodes = addresses.get("leafnodes")

    @property
    def log(self):
        return self._log_path.read_text()

    def connect(self, **access):
        return overlayd.connect(self.clients, timeout=PATIENCE_S, **access)

    async def status(self):
        async with self.connect() as mesh:
            return await mesh.status()

    def signal(self, number):
        self.process.send_signal(number)

    def kill(self):
        self.process.kill()
        self.process.wait()

    async def exit_code(self):
        await until(lambda: self.process.poll() is not None, f"{self.name} to exit")
        return self.process.returncode

    async def stop(self):
        self.signal(signal.SIGTERM)
        return await self.exit_code()


class Processes:
    """Starts nodes, and on leaving its `with` kills them and fails if any logged a traceback."""

    def __init__(self, folder):
        self.folder = folder
        self.nodes = []

    def start(self, name, *flags, key=KEY, command=OVERLAYD, **variables):
        """`flags` overrule the defaults here."""
        words = [*command, "run", "--name", name, "--listen", "127.0.0.1:0", "--clients", "127.0.0.1:0"]
        words += ["--http", "127.0.0.1:0", "--print-addresses", "--uplink", "1Gbit", "--lame-duck", "0s"]
        if "--join" not in flags and "--peer" not in flags:
            words += ["--alone-after", "0s"]
        env = environment(OVERLAYD_KEY=key, **variables)
        node = NodeProcess(name, [*words, *map(str, flags)], env, self.folder / f"{len(self.nodes)}.log")
        self.nodes.append(node)
        return node

    async def mesh(self, *names, flags=()):
        """Every node joins through the first."""
        first = self.start(names[0], *flags)
        return await formed([first, *(self.start(name, "--join", first.listen, *flags) for name in names[1:])])

    async def chain(self, *names, flags=()):
        """Each node has a link to its neighbours in the list, and no other."""
        nodes = [self.start(names[0], "--choose-links", "false", *flags)]
        for name in names[1:]:
            nodes.append(self.start(name, "--peer", nodes[-1].listen, *flags))
        return await formed(nodes)

    def __enter__(self):
        return self

    def __exit__(self, *details):
        for node in self.nodes:
            node.kill()
            print(f"--- log of {node.name}\n{node.log}")
        assert not any("Traceback" in node.log for node in self.nodes)


async def formed(nodes):
    """Waits until each of the nodes is ready, and reaches exactly the others."""
    async with contextlib.AsyncExitStack() as stack:
        for node in nodes:
            mesh = await stack.enter_async_context(node.connect())

            async def reaches_all(mesh=mesh):
                status = await mesh.status()
                return status["ready"] and status["nodes"] == len(nodes)

            await until(reaches_all, f"{node.name} to reach the others")
    return nodes
