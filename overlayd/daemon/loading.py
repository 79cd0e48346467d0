"""Imports what a node needs only when somebody looks at it, without stopping the loop for that long."""

import asyncio
from importlib import import_module

_loaded: set[str] = set()  # `sys.modules` also lists what another thread is still importing


async def load(module: str) -> None:
    """After this, an `import` statement for the module costs nothing."""
    if module not in _loaded:
        await asyncio.to_thread(import_module, module)
        _loaded.add(module)
