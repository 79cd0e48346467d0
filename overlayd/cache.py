"""The one kind of bounded table: a mapping that forgets its oldest entries."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Generic, TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


class BoundedCache(Generic[Key, Value]):
    """Holds at most `limit` entries. Reading one does not renew it; putting it again does."""

    def __init__(self, limit: int) -> None:
        self.entries: OrderedDict[Key, Value] = OrderedDict()
        self.get: Callable[[Key], Value | None] = self.entries.get  # bound here, since hot paths call it
        self._limit = limit

    def pop(self, key: Key) -> Value | None:
        return self.entries.pop(key, None)

    def put(self, key: Key, value: Value) -> Value:
        """Store the entry as the newest, and give its value back."""
        self.entries[key] = value
        self.entries.move_to_end(key)
        if len(self.entries) > self._limit:
            self.entries.popitem(last=False)
        return value

    def clear(self) -> None:
        self.entries.clear()

    def forget_while(self, is_old: Callable[[Value], bool]) -> None:
        while self.entries and is_old(next(iter(self.entries.values()))):
            self.entries.popitem(last=False)
