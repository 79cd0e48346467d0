# cython: annotation_typing=False, infer_types=True, binding=False, auto_pickle=False
"""Looks up who wants a subject, among many patterns.

Patterns with wildcards form a trie of tokens, in which a subject may follow several branches at once. The sets of
branches that subjects have reached are kept as the states of a deterministic automaton, built on demand as in a regular
expression engine. So a subject costs one lookup for each token, even if no subject ever comes twice.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value", bound=Hashable)

MAX_STATE_ENTRIES = 1 << 19  # branches and values in all states, about 4 MB; further states are not kept
_STATE_OVERHEAD_ENTRIES = 40


class _Branch:
    def __init__(self) -> None:
        self.named: dict[bytes, _Branch] = {}
        self.any_token: _Branch | None = None  # after `*`
        self.rest: _Branch | None = None  # after `>`
        self.values: dict[Any, None] = {}  # a set that keeps its order, so that runs repeat

    def child(self, token: bytes) -> _Branch | None:
        return self.any_token if token == b"*" else self.rest if token == b">" else self.named.get(token)

    def set_child(self, token: bytes, child: _Branch | None) -> None:
        if token == b"*":
            self.any_token = child
        elif token == b">":
            self.rest = child
        elif child is None:
            del self.named[token]
        else:
            self.named[token] = child

    def is_empty(self) -> bool:
        return not self.values and not self.named and self.any_token is None and self.rest is None


class _State:
    """Where the tokens so far have led: to these branches, and past these `>`, which match whatever follows."""

    def __init__(self, branches: list[_Branch], rests: list[_Branch]) -> None:
        self.branches = branches
        self.rests = rests
        self.values: list[Any] | None = None  # of a subject that ends here
        self.by_token: dict[bytes, _State] = {}
        self.for_other_tokens: _State | None = None  # which only a wildcard matches


class _Automaton:
    """The states that subjects have reached since the trie last changed."""

    def __init__(self, root: _Branch) -> None:
        self._start = _State([root], [])
        self._entries = 0

    def match(self, subject: bytes) -> list[Any]:
        state = self._start
        for token in subject.split(b"."):
            known = state.by_token.get(token)
            state = self._step(state, token) if known is None else known
            if not state.branches:
                break
        if state.values is not None:
            return state.values
        values: list[Any] = []
        for branch in state.rests + state.branches:
            values.extend(branch.values)
        if self._has_room(len(values)):
            state.values = values
        return values

    def _step(self, state: _State, token: bytes) -> _State:
        is_named = False
        for branch in state.branches:
            is_named = is_named or (len(branch.named) > 0 and token in branch.named)
        if not is_named and state.for_other_tokens is not None:
            return state.for_other_tokens
        following = _State([], list(state.rests))
        for branch in state.branches:
            if branch.rest is not None:
                following.rests.append(branch.rest)
            if branch.any_token is not None:
                following.branches.append(branch.any_token)
            if is_named and token in branch.named:
                following.branches.append(branch.named[token])
        if self._has_room(len(following.branches) + len(following.rests)):
            if is_named:
                state.by_token[token] = following
            else:
                state.for_other_tokens = following
        return following

    def _has_room(self, entries: int) -> bool:
        self._entries += _STATE_OVERHEAD_ENTRIES + entries
        return self._entries <= MAX_STATE_ENTRIES


class PatternIndex(Generic[Value]):
    """Finds the values filed under the patterns that match a subject, in time that the subject's length sets."""

    def __init__(self) -> None:
        self._root = _Branch()
        self._literals: dict[bytes, dict[Value, None]] = {}
        self._automaton: _Automaton | None = None  # while there is any pattern with a wildcard

    def add(self, pattern: bytes, value: Value) -> None:
        if _is_plainly_literal(pattern):
            self._literals.setdefault(pattern, {})[value] = None
            return
        branch = self._root
        for token in pattern.split(b"."):
            child = branch.child(token) or _Branch()
            branch.set_child(token, child)
            branch = child
        branch.values[value] = None
        self._automaton = _Automaton(self._root)

    def discard(self, pattern: bytes, value: Value) -> None:
        if _is_plainly_literal(pattern):
            values = self._literals.get(pattern, {})
            values.pop(value, None)
            if not values:
                self._literals.pop(pattern, None)
            return
        tokens, trail = pattern.split(b"."), [self._root]
        for token in tokens:
            if (child := trail[-1].child(token)) is None:
                return
            trail.append(child)
        trail[-1].values.pop(value, None)
        while tokens and trail.pop().is_empty():
            trail[-1].set_child(tokens.pop(), None)
        self._automaton = None if self._root.is_empty() else _Automaton(self._root)

    def match(self, subject: bytes) -> list[Value]:
        """A value comes once for each matching pattern that it was filed under."""
        found = list(self._literals.get(subject, ()))
        automaton = self._automaton
        return found if automaton is None else found + automaton.match(subject)


def _is_plainly_literal(pattern: bytes) -> bool:
    return b"*" not in pattern and b">" not in pattern
