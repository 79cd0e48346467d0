"""Reads standard input without blocking the event loop, be it a pipe, a file or a terminal."""

import asyncio
import os
from collections.abc import AsyncIterator

from overlayd.errors import OverlaydError

# No node takes more. The limit of the one at hand is checked when the event is published.
MAX_EVENT_BYTES = 16 << 20
_CHUNK_BYTES = 64 << 10


async def read_all() -> bytes:
    data = bytearray()
    while chunk := await _read():
        data += chunk
        _check_size(data, "standard input")
    return bytes(data)


async def read_lines() -> AsyncIterator[bytes]:
    """Lines without their newline, each as soon as it is whole."""
    held = bytearray()
    while chunk := await _read():
        held += chunk
        if b"\n" in chunk:
            *lines, held = held.split(b"\n")
            for line in lines:
                yield bytes(line)
        _check_size(held, "a line of standard input")
    if held:
        yield bytes(held)


async def _read() -> bytes:
    loop, readable = asyncio.get_running_loop(), asyncio.Event()
    try:
        try:
            loop.add_reader(0, readable.set)
        except PermissionError:  # a file, which is always readable
            await asyncio.sleep(0)
        else:
            try:
                await readable.wait()
            finally:
                loop.remove_reader(0)
        return os.read(0, _CHUNK_BYTES)
    except OSError as error:
        raise OverlaydError(f"cannot read standard input: {error.strerror}") from None


def _check_size(data: bytearray, what: str) -> None:
    if len(data) > MAX_EVENT_BYTES:
        raise OverlaydError(f"{what} is longer than 16 MiB, the most that an event can hold")
