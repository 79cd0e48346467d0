"""Turns an application's values into an event's bytes and back, as JSON or msgpack, checked by pydantic."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Protocol, TypeVar

from overlayd.cache import BoundedCache
from overlayd.client.errors import RefusedError
from overlayd.client.values import Event
from overlayd.errors import OverlaydError
from overlayd.lazy import LazyModule
from overlayd.text import printable, quoted

# An application that sends only bytes never loads these.
if TYPE_CHECKING:
    import msgpack
    import pydantic
    import pydantic_core
else:
    msgpack, pydantic, pydantic_core = map(LazyModule, ("msgpack", "pydantic", "pydantic_core"))

Value = TypeVar("Value")
Value_co = TypeVar("Value_co", covariant=True)


class _PydanticModel(Protocol):
    def model_dump(self) -> Any: ...


class _Dataclass(Protocol):
    __dataclass_fields__: ClassVar[dict[str, Any]]


class _TypeAdapter(Protocol[Value_co]):
    def validate_json(self, data: bytes, /) -> Value_co: ...


Data = bytes | bytearray | memoryview | str | _PydanticModel | _Dataclass | Mapping[Any, Any] | list[Any]
Model = type[Value] | _TypeAdapter[Value]
Format = Literal["json", "msgpack"]
Decoder = Callable[[Event], Event[Value]]

_CONTENT_TYPES = {"json": "application/json", "msgpack": "application/msgpack"}
_MAX_CAUSE_LETTERS = 300
_adapters: "BoundedCache[object, pydantic.TypeAdapter[Any]]" = BoundedCache(256)


class InvalidEventError(OverlaydError, ValueError):
    """An event does not fit the model that it was read with. `event` is the event as it came, with its bytes."""

    def __init__(self, message: str, event: Event) -> None:
        super().__init__(message)
        self.event = event


def encode(data: Data, format: Format | None, headers: dict[str, str]) -> bytes:
    """Bytes and text go as they are. Any other value is serialised, and `headers` gains its Content-Type."""
    if type(data) is bytes:
        return data
    if isinstance(data, str):
        return utf8(data)
    is_dataclass = dataclasses.is_dataclass(data)
    if isinstance(data, type) or not (is_dataclass or isinstance(data, Mapping | list) or hasattr(data, "model_dump")):
        try:
            return bytes(memoryview(data))  # type: ignore[arg-type]  # any buffer, such as an array
        except TypeError:
            kinds = "bytes, text, a dict, a list, a dataclass or a pydantic model"
            raise RefusedError(f"an event's data must be {kinds}, not {type(data).__name__}") from None
    format = _checked(format or format_of(headers) or "json")
    value = dict(data) if isinstance(data, Mapping) else data
    try:
        if format == "json":
            payload = pydantic_core.to_json(value, by_alias=True, round_trip=True)
        else:  # by way of Python's own types, so that bytes stay binary
            plain = _adapter(Any).dump_python(value, by_alias=True, round_trip=True)
            payload = msgpack.packb(plain, default=pydantic_core.to_jsonable_python)
    except (ValueError, TypeError, OverflowError) as error:
        raise RefusedError(f"cannot write this {type(data).__name__} as {format}: {_cause(error)}") from None
    if _content_type(headers) is None:
        headers["Content-Type"] = _CONTENT_TYPES[format]
    return payload


def decoder(model: Model[Value], usual: Format | None) -> Decoder[Value]:
    """Reads events as their Content-Type says, or else as `usual`. The result raises `InvalidEventError`."""
    usual = _checked(usual or "json")
    try:
        adapter = model if isinstance(model, pydantic.TypeAdapter) else _adapter(model)
    except (pydantic.PydanticUserError, pydantic.PydanticUndefinedAnnotation, TypeError) as error:
        raise RefusedError(f"{model!r} cannot serve as a model: {_cause(error)}") from None
    name = model.__name__ if isinstance(model, type) else "the model"

    def decode(event: Event) -> Event[Value]:
        format = format_of(event.headers) or usual
        try:
            value = adapter.validate_json(event.data) if format == "json" else _from_msgpack(adapter, event.data)
        except Exception as error:  # a model's own validators may raise anything at data that they did not expect
            about = printable(f"an event on {event.subject} from {event.source} does not fit {name}")
            raise InvalidEventError(f"{about}: {_cause(error)}", event) from error
        return Event(event.subject, value, event.source, event.reply, event.headers)

    return decode


def format_of(headers: Mapping[str, str]) -> Format | None:
    """Also knows such types as `application/x-msgpack` and `application/geo+json; charset=utf-8`."""
    media_type = (_content_type(headers) or "").partition(";")[0].strip().lower()
    return "json" if media_type.endswith("json") else "msgpack" if media_type.endswith("msgpack") else None


def utf8(text: str) -> bytes:
    try:
        return text.encode()
    except UnicodeEncodeError:
        raise RefusedError(f"{quoted(text)} is not valid text") from None


def _content_type(headers: Mapping[str, str]) -> str | None:
    return next((value for name, value in headers.items() if name.lower() == "content-type"), None)


def _checked(format: Format) -> Format:
    if format not in _CONTENT_TYPES:
        raise RefusedError(f'format must be "json" or "msgpack", not {format!r}')
    return format


def _adapter(model: Any) -> "pydantic.TypeAdapter[Any]":
    return _adapters.get(model) or _adapters.put(model, pydantic.TypeAdapter(model))


def _from_msgpack(adapter: "pydantic.TypeAdapter[Any]", data: bytes) -> Any:
    try:
        content = msgpack.unpackb(data, strict_map_key=False, timestamp=3)
    except (ValueError, TypeError):
        raise ValueError("invalid msgpack") from None
    try:
        return adapter.validate_python(content)
    except pydantic.ValidationError as error:
        # Like JSON, msgpack has no dates, sets or enums. A strict model takes their plain forms only from JSON.
        try:
            return adapter.validate_json(pydantic_core.to_json(content))
        except ValueError:
            raise error from None


def _cause(error: Exception) -> str:
    if isinstance(error, pydantic.ValidationError):
        first = error.errors(include_url=False)[0]
        place, more = ".".join(map(str, first["loc"])), error.error_count() - 1
        text = f"{place}{': ' * bool(place)}{first['msg']}" + f" (and {more} more)" * bool(more)
    else:
        text = str(error).partition("\n")[0]
    return printable(text[:_MAX_CAUSE_LETTERS])
