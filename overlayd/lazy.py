"""The one way to put off an import. A daemon starts sooner, and stays smaller, without what it may never use.

if TYPE_CHECKING:
    from overlayd.wire import bloom_route
else:
    bloom_route = LazyModule("overlayd.wire.bloom_route")
"""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any


class LazyModule:
    """Stands in for a module, and imports it when one of its names is first used."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._module: ModuleType | None = None

    def __getattr__(self, attribute: str) -> Any:
        if self._module is None:
            self._module = import_module(self._name)
        return getattr(self._module, attribute)


if TYPE_CHECKING:
    import asyncio
else:
    asyncio = LazyModule("asyncio")


async def preload(module: object) -> None:
    """Imports a lazy module in another thread, so that its first use does not stall the event loop."""
    if isinstance(module, LazyModule) and module._module is None:
        module._module = await asyncio.to_thread(import_module, module._name)
