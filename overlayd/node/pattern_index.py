"""Looks up who wants a subject, among many patterns."""

from collections.abc import Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value", bound=Hashable)


class _Branch(Generic[Value]):
    __slots__ = ("branches", "values")

    def __init__(self) -> None:
        self.branches: dict[bytes, _Branch[Value]] = {}
        self.values: dict[Value, None] = {}  # a set that keeps its order, so that runs repeat


class PatternIndex(Generic[Value]):
    """Finds the values filed under the patterns that match a subject, in time that the subject's length sets."""

    def __init__(self) -> None:
        self._root: _Branch[Value] = _Branch()
        self._literals: dict[bytes, dict[Value, None]] = {}

    def add(self, pattern: bytes, value: Value) -> None:
        if _is_plainly_literal(pattern):
            self._literals.setdefault(pattern, {})[value] = None
            return
        branch = self._root
        for token in pattern.split(b"."):
            if token not in branch.branches:
                branch.branches[token] = _Branch()
            branch = branch.branches[token]
        branch.values[value] = None

    def discard(self, pattern: bytes, value: Value) -> None:
        if _is_plainly_literal(pattern):
            values = self._literals.get(pattern, {})
            values.pop(value, None)
            if not values:
                self._literals.pop(pattern, None)
            return
        tokens, trail = pattern.split(b"."), [self._root]
        for token in tokens:
            if token not in trail[-1].branches:
                return
            trail.append(trail[-1].branches[token])
        trail[-1].values.pop(value, None)
        while tokens and not trail[-1].values and not trail[-1].branches:
            trail.pop()
            del trail[-1].branches[tokens.pop()]

    def match(self, subject: bytes) -> list[Value]:
        """A value comes once for each matching pattern that it was filed under."""
        found = list(self._literals.get(subject, ()))
        level = [self._root]
        for token in subject.split(b"."):
            deeper = []
            for branch in level:
                if (rest := branch.branches.get(b">")) is not None:
                    found.extend(rest.values)
                if (any_token := branch.branches.get(b"*")) is not None:
                    deeper.append(any_token)
                if token not in (b"*", b">") and (same := branch.branches.get(token)) is not None:
                    deeper.append(same)
            if not deeper:
                return found
            level = deeper
        for branch in level:
            found.extend(branch.values)
        return found


def _is_plainly_literal(pattern: bytes) -> bool:
    return b"*" not in pattern and b">" not in pattern
