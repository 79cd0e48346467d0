"""The HTTP port. Probes need no token; everything else does, when the node has one."""

import asyncio
import contextlib
import socket
from http import HTTPStatus
from typing import TYPE_CHECKING

from overlayd.daemon.access import is_secret

if TYPE_CHECKING:
    from overlayd.daemon.server import Daemon

MAX_REQUEST_BYTES = 16 << 10
MOST_CONNECTIONS = 256
REQUEST_S = 10.0


class HttpPort:
    def __init__(self, daemon: "Daemon") -> None:
        self._daemon = daemon
        self._server: asyncio.AbstractServer | None = None
        self._writers: set[asyncio.StreamWriter] = set()

    async def listen(self, sock: socket.socket) -> None:
        self._server = await asyncio.start_server(self._serve, sock=sock)

    def close(self) -> None:
        if self._server is not None:
            self._server.close()
        for writer in self._writers:
            writer.close()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._writers.add(writer)
        try:
            if len(self._writers) <= MOST_CONNECTIONS:
                with contextlib.suppress(OSError):
                    await asyncio.wait_for(self._exchange(reader, writer), REQUEST_S)
        finally:
            self._writers.discard(writer)
            writer.close()

    async def _exchange(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        import h11  # a node that nobody asks never pays for it

        peer, method = h11.Connection(h11.SERVER, MAX_REQUEST_BYTES), b"GET"
        try:
            while (request := peer.next_event()) is h11.NEED_DATA:
                peer.receive_data(await reader.read(MAX_REQUEST_BYTES))
            if not isinstance(request, h11.Request):
                return
            method = request.method
            status, text = self._respond(method, request.target.partition(b"?")[0], dict(request.headers))
        except h11.RemoteProtocolError as error:
            status, text = HTTPStatus(error.error_status_hint), "bad request"
        body = f"{text}\n".encode()
        headers = [("Content-Type", "text/plain"), ("Content-Length", str(len(body))), ("Connection", "close")]
        if status == HTTPStatus.UNAUTHORIZED:
            headers.append(("WWW-Authenticate", "Bearer"))
        writer.write(peer.send(h11.Response(status_code=status, reason=status.phrase, headers=headers)))
        if method != b"HEAD":
            writer.write(peer.send(h11.Data(body)))
        await writer.drain()

    def _respond(self, method: bytes, path: bytes, headers: dict[bytes, bytes]) -> tuple[HTTPStatus, str]:
        if method not in (b"GET", b"HEAD"):
            return HTTPStatus.METHOD_NOT_ALLOWED, "only GET and HEAD"
        if path == b"/healthz":
            return HTTPStatus.OK, "ok"
        if path == b"/readyz":
            return (HTTPStatus.OK, "ready") if self._daemon.is_ready else (HTTPStatus.SERVICE_UNAVAILABLE, "not ready")
        token = self._daemon.settings.token
        given = headers.get(b"authorization", b"").decode(errors="replace").removeprefix("Bearer ")
        if token is not None and not is_secret(given, token):
            return HTTPStatus.UNAUTHORIZED, "this needs the node's token, as Authorization: Bearer TOKEN"
        return HTTPStatus.NOT_FOUND, "not found"
