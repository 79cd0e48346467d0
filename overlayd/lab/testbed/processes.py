"""Nodes as processes on loopback.

A node inherits a lock on its file of addresses. The lock tells whether it lives, which a process id, being reused,
cannot.
"""

import contextlib
import fcntl
import json
import os
import signal
import subprocess
import time
from pathlib import Path

from overlayd.lab.emulation.network import EmulationError, Folder
from overlayd.lab.emulation.node import PACKAGE_PARENT, node_command, node_environment
from overlayd.lab.testbed.hosts import STOP_S

_POLL_S = 0.01


class Processes:
    token: str | None = None

    def __init__(self, folder: Folder, names: list[str], node_flags: list[str]) -> None:
        self._folder, self._names, self._node_flags = folder, names, node_flags

    def prepare(self) -> None:
        pass

    def start(self, site: int, way_in: list[int]) -> None:
        joins = [f"--join={addresses['listen']}" for other in way_in if (addresses := self.addresses(other))]
        # A restarted node keeps its ports, so that its clients find it again.
        ports = [f"--{port}={address}" for port, address in (self.addresses(site) or {}).items()]
        command = node_command(self._folder, self._names[site], *joins, *ports, *self._node_flags)
        try:
            with self._file(site, "json").open("wb") as output, self._file(site, "log").open("ab") as log:
                fcntl.flock(output, fcntl.LOCK_EX)
                process = subprocess.Popen(
                    command,
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=log,
                    cwd=PACKAGE_PARENT,
                    env=node_environment(),
                    start_new_session=True,
                )
        except OSError as error:
            raise EmulationError(f"cannot start node {self._names[site]}: {error.strerror}") from error
        process.returncode = 0  # it is meant to outlive us, so Python need not warn
        self._folder.write(self._file(site, "pid"), str(process.pid))

    def addresses(self, site: int) -> dict[str, str] | None:
        with contextlib.suppress(OSError, ValueError):
            bound = json.loads(self._file(site, "json").read_bytes())
            return {port: bound[port] for port in ("listen", "clients", "http")}
        return None

    def running(self) -> set[int]:
        return set(filter(self._is_running, range(len(self._names))))

    def log(self, site: int) -> str:
        return self._file(site, "log").read_text(errors="replace")

    def stop(self, site: int, *, gently: bool) -> None:
        for number in (signal.SIGTERM, signal.SIGKILL) if gently else (signal.SIGKILL,):
            if self._is_running(site):
                with contextlib.suppress(ProcessLookupError), self._folder.reading(self._file(site, "pid")) as pid:
                    os.kill(pid, number)
            deadline = time.monotonic() + STOP_S
            while self._is_running(site) and time.monotonic() < deadline:
                time.sleep(_POLL_S)

    def remove_all(self) -> None:
        for site in range(len(self._names)):
            self.stop(site, gently=False)
            for suffix in ("json", "pid", "log"):
                self._file(site, suffix).unlink(missing_ok=True)

    def _file(self, site: int, suffix: str) -> Path:
        return self._folder.path / f"node-{site}.{suffix}"

    def _is_running(self, site: int) -> bool:
        try:
            with self._file(site, "json").open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        except FileNotFoundError:
            pass
        return False
