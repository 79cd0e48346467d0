"""Lets one call serve both `await` and `async with`."""

from collections.abc import Awaitable, Callable, Generator
from typing import Any, Generic, Protocol, TypeVar


class _Closable(Protocol):
    async def __aexit__(self, kind: type[BaseException] | None, /, *details: object) -> None: ...


Thing = TypeVar("Thing", bound=_Closable)


class Opening(Generic[Thing]):
    """Await it and close the result yourself, or enter it with `async with`."""

    def __init__(self, open_it: Callable[[], Awaitable[Thing]]) -> None:
        self._open_it = open_it

    def __await__(self) -> Generator[Any, None, Thing]:
        return self._open_it().__await__()

    async def __aenter__(self) -> Thing:
        self._thing = await self._open_it()
        return self._thing

    async def __aexit__(self, kind: type[BaseException] | None, *details: object) -> None:
        await self._thing.__aexit__(kind, *details)
