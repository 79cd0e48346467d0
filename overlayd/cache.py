"""A mapping that forgets its oldest entries."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Generic, TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


class BoundedCache(Generic[Key, Value]):
    def __init__(self, limit: int) -> None:
        self.entries: OrderedDict[Key, Value] = OrderedDict()
        self._limit = limit

    def get(self, key: Key) -> Value | None:
        return self.entries.get(key)

    def pop(self, key: Key) -> Value | None:
        return self.entries.pop(key, None)

    def put(self, key: Key, value: Value) -> None:
        """Store the entry as the newest."""
        self.entries[key] = value
        self.entries.move_to_end(key)
        if len(self.entries) > self._limit:
            self.entries.popitem(last=False)

    def forget_while(self, is_old: Callable[[Value], bool]) -> None:
        while self.entries and is_old(next(iter(self.entries.values()))):
            self.entries.popitem(last=False)
