"""Nodes as containers on a network of their own, through the `docker` command."""

import contextlib
import hashlib
import json
import os
import subprocess

from overlayd.daemon.config.settings import CLIENT_PORT, HTTP_PORT
from overlayd.lab.emulation.network import EmulationError, Folder
from overlayd.lab.testbed.hosts import STOP_S

_PORTS = {"clients": CLIENT_PORT, "http": HTTP_PORT}
_DOCKER_S = 120


class Containers:
    def __init__(self, folder: Folder, names: list[str], node_flags: list[str], image: str, token: str | None) -> None:
        self._folder, self._names, self._node_flags, self._image = folder, names, node_flags, image
        self.token = token
        self._network = f"overlayd-{hashlib.sha256(os.fsencode(folder.path)).hexdigest()[:8]}"

    def prepare(self) -> None:
        if not self._docker("image", "ls", "--quiet", self._image).stdout.strip():
            raise EmulationError(
                f"there is no image {self._image!r}; in the source folder, run `docker build -t {self._image} .`"
            )
        self._docker("network", "create", self._network)

    def start(self, site: int, way_in: list[int]) -> None:
        if site in self._sites("--all"):
            self._docker("start", self._container(site))
            return
        self._docker(
            *("run", "--detach", f"--name={self._container(site)}", f"--label=overlayd.testbed={self._network}"),
            *(f"--network={self._network}", *(f"--publish=127.0.0.1::{port}" for port in _PORTS.values())),
            # The name of a stopped node is to fail quickly, and never to be looked up outside.
            *("--dns=127.0.0.1", "--dns-option=timeout:1", "--dns-option=attempts:1"),
            *("--read-only", "--cap-drop=ALL", "--security-opt=no-new-privileges"),
            *(f"--user={os.getuid()}:{os.getgid()}", f"--volume={self._folder.path}:/testbed:ro"),
            *(
                "--env=OVERLAYD_TOKEN",
                *(f"--env=OVERLAYD_{name.upper()}=0.0.0.0:{port}" for name, port in _PORTS.items()),
            ),
            *(self._image, "testbed", "node", "--dir=/testbed", f"--site={self._names[site]}"),
            # Flags are fixed for a container's life, so the first node too is told of one to come back through.
            *(f"--join={self._container(other)}" for other in way_in or [site + 1]),
            *("--socket-buffer=200KiB", *self._node_flags),  # no more than a stock Linux grants
        )

    def addresses(self, site: int) -> dict[str, str] | None:
        ports = json.loads(
            self._docker("inspect", "--format={{json .NetworkSettings.Ports}}", self._container(site)).stdout
        )
        with contextlib.suppress(KeyError, TypeError, IndexError):
            return {name: f"127.0.0.1:{ports[f'{port}/tcp'][0]['HostPort']}" for name, port in _PORTS.items()}
        return None

    def running(self) -> set[int]:
        return self._sites()

    def log(self, site: int) -> str:
        return self._docker("logs", self._container(site)).stderr

    def stop(self, site: int, *, gently: bool) -> None:
        if site in self.running():
            self._docker(*(("stop", "-t", str(STOP_S)) if gently else ("kill",)), self._container(site))
            self._docker("wait", self._container(site))

    def remove_all(self) -> None:
        if sites := self._sites("--all"):
            self._docker("rm", "--force", *map(self._container, sites))
        if self._network in self._docker("network", "ls", "--format={{.Name}}").stdout.split():
            self._docker("network", "rm", self._network)

    def _container(self, site: int) -> str:
        return f"{self._network}-{site}"

    def _sites(self, *flags: str) -> set[int]:
        listing = self._docker("ps", *flags, f"--filter=label=overlayd.testbed={self._network}", "--format={{.Names}}")
        return {int(name.rpartition("-")[2]) for name in listing.stdout.split()}

    def _docker(self, *words: str) -> "subprocess.CompletedProcess[str]":
        environment = os.environ | {"OVERLAYD_TOKEN": self.token or ""}  # where `ps` does not show it
        try:
            done = subprocess.run(
                ["docker", *words], capture_output=True, text=True, errors="replace", env=environment, timeout=_DOCKER_S
            )
        except OSError as error:
            raise EmulationError(f"cannot run docker: {error.strerror}") from error
        except subprocess.TimeoutExpired as error:
            raise EmulationError(f"`docker {words[0]}` gave no answer in {_DOCKER_S} s") from error
        if done.returncode:
            cause = done.stderr.strip().partition("\n")[0]
            raise EmulationError(f"`docker {words[0]}` failed: {cause}")
        return done
