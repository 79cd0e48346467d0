"""Brings a testbed up, reports on it, and takes it down. Between commands it lives in its folder."""

import asyncio
import contextlib
import json
import secrets
import time
from collections.abc import Iterable
from typing import Any

from overlayd.client.mesh import connect
from overlayd.client.reports import Status
from overlayd.errors import OverlaydError
from overlayd.lab.emulation.network import EmulationError, Folder, Network
from overlayd.lab.emulation.node import last_words
from overlayd.lab.testbed.containers import Containers
from overlayd.lab.testbed.hosts import Hosts
from overlayd.lab.testbed.processes import Processes

WAYS_IN = 3
START_S = 120.0
ASK_S = 3.0
_POLL_S = 0.1


class Testbed:
    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self.network = folder.network()
        self._file = folder.path / "testbed.json"
        if not self._file.exists():
            raise EmulationError(f"`overlayd testbed up` did not start the nodes of {folder.path}: ask whatever did")
        with folder.reading(self._file) as saved:
            names, flags = self.network.names, saved["node_flags"]
            self.hosts: Hosts = (
                Containers(folder, names, flags, saved["image"], saved["token"])
                if saved["image"]
                else Processes(folder, names, flags)
            )

    @classmethod
    def up(cls, folder: Folder, network: Network, image: str | None, node_flags: list[str]) -> "Testbed":
        """Returns once every node knows all the others. If that fails, nothing is left behind."""
        with folder.locked():
            if folder.network_file.exists():
                raise EmulationError(f"a testbed is already in {folder.path}; take it down, or give another --dir")
            if any(folder.path.iterdir()):
                raise EmulationError(f"{folder.path} holds other files; give --dir a new or empty folder")
            saved = {"image": image, "token": image and secrets.token_hex(16), "node_flags": node_flags}
            folder.write(folder.path / "testbed.json", json.dumps(saved))
            folder.create(network)
        testbed, sites = cls(folder), range(len(network.names))
        try:
            testbed.hosts.prepare()
            for site in sites:
                testbed.hosts.start(site, list(sites[: min(site, WAYS_IN)]))
                if site < WAYS_IN:
                    testbed._await_ports(site)
            testbed._await_mesh(sites, len(sites))
        except BaseException:
            with contextlib.suppress(EmulationError):
                testbed.hosts.remove_all()
            testbed._forget()
            raise
        return testbed

    def down(self) -> None:
        self.hosts.remove_all()
        self._forget()

    def kill(self, names: list[str]) -> None:
        for site in [self.network.site(name) for name in names]:
            self.hosts.stop(site, gently=False)

    def restart(self, names: list[str]) -> None:
        """One after another. Each is waited for until it is ready, which behind a cut may be as a mesh of one."""
        for site in [self.network.site(name) for name in names]:
            self.hosts.stop(site, gently=True)
            self.hosts.start(site, sorted(self.hosts.running() - {site})[:WAYS_IN])
            self._await_mesh([site], 1)

    def status(self) -> list[dict[str, Any]]:
        running = self.hosts.running()
        addresses = {site: self.hosts.addresses(site) or {} for site in running}
        reports = self._ask(addresses)
        nodes = []
        for site, name in enumerate(self.network.names):
            report = reports.get(site)
            state = (
                "down" if site not in running else "silent" if not report else "ready" if report["ready"] else "joining"
            )
            view = {key: report[key] for key in ("nodes", "links", "problems")} if report else {}
            nodes.append({"name": name, "state": state} | addresses.get(site, {}) | view)
        return nodes

    def _forget(self) -> None:
        for file in (self.folder.network_file, self.folder.faults_file, self.folder.key_file, self._file):
            file.unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            self.folder.path.rmdir()

    def _await_ports(self, site: int) -> dict[str, str]:
        deadline = time.monotonic() + START_S
        while not (addresses := self.hosts.addresses(site)):
            self._check_alive([site], deadline)
        return addresses

    def _await_mesh(self, sites: Iterable[int], nodes: int) -> None:
        waiting = {site: self._await_ports(site) for site in sites}
        deadline = time.monotonic() + START_S
        while True:
            for site, report in self._ask(waiting).items():
                if report["ready"] and report["nodes"] >= nodes:
                    del waiting[site]
            if not waiting:
                return
            self._check_alive(list(waiting), deadline)

    def _check_alive(self, sites: list[int], deadline: float) -> None:
        dead = sorted(set(sites) - self.hosts.running())
        if dead or time.monotonic() > deadline:
            site, failure = (dead[0], "stopped") if dead else (sites[0], f"was not ready in {START_S:.0f} s")
            raise EmulationError(f"node {self.network.names[site]} {failure}: {last_words(self.hosts.log(site))}")
        time.sleep(_POLL_S)

    def _ask(self, addresses: dict[int, dict[str, str]]) -> dict[int, Status]:
        """The status of those that answer."""
        reports = {}

        async def ask(site: int) -> None:
            with contextlib.suppress(OverlaydError):
                async with connect(addresses[site]["clients"], timeout=ASK_S, token=self.hosts.token) as mesh:
                    reports[site] = await mesh.status()

        async def ask_all() -> None:
            await asyncio.gather(*(ask(site) for site in addresses if addresses[site]))

        asyncio.run(ask_all())
        return reports
