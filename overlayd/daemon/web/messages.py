"""HTTP requests and responses, as the handlers see them."""

from http import HTTPStatus
from typing import NamedTuple


class Request(NamedTuple):
    """A request that has been read whole."""

    method: str
    path: str
    headers: dict[str, str]  # by their names in lower case
    body: bytes


class Response(NamedTuple):
    """A response, without the headers that every one gets."""

    status: HTTPStatus
    body: bytes
    content_type: str
    headers: tuple[tuple[str, str], ...] = ()


def plain(status: HTTPStatus, text: str) -> Response:
    return Response(status, f"{text}\n".encode(), "text/plain; charset=utf-8")


def not_allowed(methods: str) -> Response:
    return plain(HTTPStatus.METHOD_NOT_ALLOWED, f"only {methods}")._replace(headers=(("Allow", methods),))
