"""A full mesh of emulated daemons that cannot outlive this process.

Each daemon holds the reading end of a pipe, and ends when it closes, even if this process was killed outright.
"""

import asyncio
import contextlib
import json
import subprocess
import tempfile
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path

from overlayd.client.mesh import Mesh, connect
from overlayd.lab.emulation.network import EmulationError, Folder, Network
from overlayd.lab.emulation.node import PACKAGE_PARENT, last_words, node_command, node_environment

START_S = 120.0


@dataclass(frozen=True)
class Member:
    name: str
    addresses: dict[str, str]
    mesh: Mesh


@contextlib.asynccontextmanager
async def fleet(network: Network) -> AsyncIterator[list[Member]]:
    async with contextlib.AsyncExitStack() as cleanup:
        scratch = tempfile.TemporaryDirectory(prefix="overlayd-demo-")
        folder = Folder(Path(cleanup.enter_context(scratch)))
        folder.create(network)
        logs = [folder.path / f"{site}.log" for site in range(len(network.names))]
        processes = [_launch(folder, name, log, cleanup) for name, log in zip(network.names, logs, strict=True)]
        members: list[Member] = []
        # All load their code at once. Then each in turn is told the ports that those before it were given.
        for name, process, log in zip(network.names, processes, logs, strict=True):
            addresses = await _introduce(process, [member.addresses["listen"] for member in members])
            if addresses is None:
                raise EmulationError(f"node {name} did not start: {last_words(log.read_text(errors='replace'))}")
            members.append(Member(name, addresses, await cleanup.enter_async_context(connect(addresses["clients"]))))
        scratch.cleanup()  # the nodes have read it, and from here on even SIGKILL leaves nothing
        yield members


def _launch(folder: Folder, name: str, log: Path, cleanup: contextlib.AsyncExitStack) -> "subprocess.Popen[bytes]":
    with log.open("wb") as errors:
        try:
            process = subprocess.Popen(
                node_command(folder, name, "--attached", "--choose-links=false", "--alone-after=0s"),
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                cwd=PACKAGE_PARENT,
                env=node_environment(),
                process_group=0,  # Ctrl-C is for this process to act on
            )
        except OSError as error:
            raise EmulationError(f"cannot start node {name}: {error.strerror}") from error
    cleanup.enter_context(process)
    cleanup.callback(process.kill)
    return process


async def _introduce(process: "subprocess.Popen[bytes]", peers: list[str]) -> dict[str, str] | None:
    assert process.stdin and process.stdout
    answer = asyncio.StreamReader()
    loop = asyncio.get_running_loop()
    transport, _ = await loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(answer), process.stdout)
    with contextlib.closing(transport), contextlib.suppress(BrokenPipeError, TimeoutError):
        process.stdin.write(json.dumps(peers).encode() + b"\n")
        if line := await asyncio.wait_for(answer.readline(), START_S):
            return dict(json.loads(line))
    return None
