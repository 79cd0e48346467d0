"""The HTTP port. It answers the probes itself; the metrics and the dashboard are loaded when first asked for."""

import asyncio
import contextlib
import socket
from http import HTTPStatus
from typing import TYPE_CHECKING

from overlayd.daemon.admin.admin import Admin
from overlayd.daemon.web.messages import Request, Response, not_allowed, plain
from overlayd.lazy import LazyModule, preload

if TYPE_CHECKING:
    import h11

    from overlayd.daemon.web import site
else:
    h11 = LazyModule("h11")
    site = LazyModule("overlayd.daemon.web.site")

MAX_HEAD_BYTES = 16 << 10
MAX_BODY_BYTES = 16 << 10
MAX_CONNECTIONS = 256
TRANSFER_S = 10.0  # for a request to come, and again for its answer to be taken

# No other site may frame, embed or sniff an answer, and the dashboard runs nothing but its own files.
_GUARDS = (
    (
        "Content-Security-Policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
    ),
    ("Cross-Origin-Resource-Policy", "same-origin"),
    ("X-Content-Type-Options", "nosniff"),
    ("Cache-Control", "no-store"),
    ("Connection", "close"),
)


class HttpPort:
    """Accepts HTTP connections, and serves one request on each."""

    def __init__(self, admin: Admin, token: str | None) -> None:
        self.token = token  # which a reload may change
        self._admin = admin
        self._server: asyncio.AbstractServer | None = None
        self._exchanges: set[asyncio.Task[None]] = set()
        self._site: site.Site | None = None

    async def listen(self, sock: socket.socket) -> None:
        self._server = await asyncio.start_server(self._accept, sock=sock)

    def close(self) -> None:
        if self._server is not None:
            self._server.close()
        for exchange in self._exchanges:
            exchange.cancel()

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._exchanges) >= MAX_CONNECTIONS:
            writer.close()
            return
        exchange = asyncio.create_task(self._exchange(reader, writer))
        self._exchanges.add(exchange)
        exchange.add_done_callback(self._exchanges.discard)
        exchange.add_done_callback(lambda _: writer.transport.abort())

    async def _exchange(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        await preload(h11)
        peer, request = h11.Connection(h11.SERVER, MAX_HEAD_BYTES), None
        with contextlib.suppress(OSError):  # which a timeout is too
            try:
                request = await asyncio.wait_for(_read(peer, reader), TRANSFER_S)
                if request is None:
                    return
                response = await self._respond(request)
            except h11.RemoteProtocolError as error:
                status = HTTPStatus(error.error_status_hint)
                response = plain(status, status.phrase.lower())
            status, body, content_type, headers = response
            fields = [("Content-Type", content_type), ("Content-Length", str(len(body))), *headers, *_GUARDS]
            head = peer.send(h11.Response(status_code=status, reason=status.phrase, headers=fields))
            writer.write(head if request is not None and request.method == "HEAD" else head + body)
            writer.close()
            await asyncio.wait_for(writer.wait_closed(), TRANSFER_S)

    async def _respond(self, request: Request) -> Response:
        if request.path not in ("/healthz", "/readyz"):
            await preload(site)
            self._site = self._site or site.Site(self._admin)
            return await self._site.respond(request, self.token)
        if request.method not in ("GET", "HEAD"):
            return not_allowed("GET, HEAD")
        if request.path == "/healthz":
            return plain(HTTPStatus.OK, "ok")
        if self._admin.is_ready:
            return plain(HTTPStatus.OK, "ready")
        return plain(HTTPStatus.SERVICE_UNAVAILABLE, "not ready")


async def _read(peer: "h11.Connection", reader: asyncio.StreamReader) -> Request | None:
    head, body = None, b""
    while True:
        event = peer.next_event()
        if event is h11.NEED_DATA:
            peer.receive_data(await reader.read(MAX_HEAD_BYTES))
        elif isinstance(event, h11.Request):
            head = event
        elif isinstance(event, h11.Data):
            body += event.data
            if len(body) > MAX_BODY_BYTES:
                raise h11.RemoteProtocolError("too long a body", HTTPStatus.REQUEST_ENTITY_TOO_LARGE)
        elif head is None or not isinstance(event, h11.EndOfMessage):
            return None
        else:
            headers = {name.decode(): value.decode(errors="replace") for name, value in head.headers}
            return Request(head.method.decode(), head.target.partition(b"?")[0].decode(errors="replace"), headers, body)
