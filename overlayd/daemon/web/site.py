"""Who may see the metrics and the dashboard, and which path gives what.

With a token, every request for data must carry it. Browsers never add it on their own, so no other page can borrow it.
Without one the port is on loopback, and the Host header shuts out a page that has pointed its own name there.
"""

import json
from http import HTTPStatus
from importlib.resources import files
from pathlib import PurePosixPath
from typing import TYPE_CHECKING

from overlayd.daemon.admin.admin import Admin
from overlayd.daemon.config.access import is_secret
from overlayd.daemon.endpoints import parse_endpoint
from overlayd.daemon.web.dashboard import Dashboard
from overlayd.daemon.web.messages import Request, Response, not_allowed, plain
from overlayd.errors import OverlaydError
from overlayd.lazy import LazyModule, preload

if TYPE_CHECKING:
    from overlayd.daemon.web import metrics
else:
    metrics = LazyModule("overlayd.daemon.web.metrics")

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_JSON = "application/json"
_CHALLENGE = (("WWW-Authenticate", "Bearer"),)


class Site:
    """Everything on the HTTP port but the health probes."""

    def __init__(self, admin: Admin) -> None:
        self._admin = admin
        self._questions = {f"/dashboard/{name}": answer for name, answer in Dashboard(admin).questions.items()}
        self._files = {
            "/" if file.name == "index.html" else f"/dashboard/{file.name}": Response(
                HTTPStatus.OK, file.read_bytes(), f"{_TYPES[suffix]}; charset=utf-8"
            )
            for file in (files("overlayd.daemon.web") / "page").iterdir()
            if (suffix := PurePosixPath(file.name).suffix) in _TYPES
        }

    async def respond(self, request: Request, token: str | None) -> Response:
        path = request.path
        if token is None and not _names_this_machine(request.headers.get("host", "localhost")):
            return plain(HTTPStatus.FORBIDDEN, "without a token, this node answers only to localhost or its address")
        if _is_from_another_site(request):
            return plain(HTTPStatus.FORBIDDEN, "this node does not answer other sites' pages")
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        admitted = token is None or (scheme.lower() == "bearer" and is_secret(given.strip(), token))
        if path in self._files and request.method in ("GET", "HEAD"):
            # The files are the same on every node. The page comes with the refusal, and asks for the token.
            file = self._files[path]
            return (
                file if admitted or path != "/" else file._replace(status=HTTPStatus.UNAUTHORIZED, headers=_CHALLENGE)
            )
        if not admitted:
            text = "this needs the node's token, as Authorization: Bearer TOKEN"
            return plain(HTTPStatus.UNAUTHORIZED, text)._replace(headers=_CHALLENGE)
        if path in self._questions:
            return await self._answer(request)
        if path != "/metrics" and path not in self._files:
            return plain(HTTPStatus.NOT_FOUND, "not found")
        if request.method not in ("GET", "HEAD"):
            return not_allowed("GET, HEAD")
        await preload(metrics)
        return Response(HTTPStatus.OK, metrics.render(self._admin), metrics.CONTENT_TYPE)

    async def _answer(self, request: Request) -> Response:
        """Only a POST of JSON: a browser lets another site's page send one only after a CORS preflight, which fails."""
        if request.method != "POST":
            return not_allowed("POST")
        if request.headers.get("content-type") != _JSON:
            return plain(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, f"only {_JSON}")
        try:
            content = await self._questions[request.path](_texts(request.body))
        except OverlaydError as error:
            return plain(HTTPStatus.BAD_REQUEST, str(error))
        finally:
            self._admin.turn_soon()
        return Response(HTTPStatus.OK, json.dumps(content, separators=(",", ":")).encode(), _JSON)


def _texts(body: bytes) -> dict[str, str]:
    try:
        asked = json.loads(body)
        return {name: text.strip().encode().decode() for name, text in asked.items()}  # no lone surrogates
    except (ValueError, AttributeError, RecursionError):
        raise OverlaydError("the body must be a JSON object of strings") from None


def _names_this_machine(host: str) -> bool:
    """Whoever owns a name can point it here. Nobody owns an address, or a name under localhost."""
    try:
        endpoint = parse_endpoint(host, 80)
    except ValueError:
        return False
    return endpoint.is_numeric or endpoint.host.rpartition(".")[2] == "localhost"


def _is_from_another_site(request: Request) -> bool:
    headers = request.headers
    if (site := headers.get("sec-fetch-site")) is not None:
        follows_link = request.path == "/" and headers.get("sec-fetch-dest") == "document"
        return site not in ("same-origin", "none") and not follows_link
    # Browsers send the header above only to loopback and over TLS.
    return "origin" in headers and headers["origin"].partition("://")[2] != headers.get("host")
