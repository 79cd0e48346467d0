"""Looks up who wants a subject, among many patterns.

Patterns with wildcards form a trie of tokens, in which a subject may follow several branches at once. The sets of
branches that subjects have reached are kept as the states of a deterministic automaton, built on demand as in a regular
expression engine. So a subject costs one lookup for each token, even if no subject ever comes twice.
"""

from collections.abc import Hashable
from typing import Final, Generic, TypeVar

Value = TypeVar("Value", bound=Hashable)

MAX_STATE_ENTRIES: Final = 1 << 19  # branches and values in all states, about 4 MB; further states are not kept
_STATE_OVERHEAD_ENTRIES: Final = 40


class _Branch(Generic[Value]):
    __slots__ = ("branches", "values")

    def __init__(self) -> None:
        self.branches: dict[bytes, _Branch[Value]] = {}
        self.values: dict[Value, None] = {}  # a set that keeps its order, so that runs repeat


class _State(Generic[Value]):
    """Where the tokens so far have led: to these branches, and past these `>`, which match whatever follows."""

    __slots__ = ("branches", "by_token", "for_other_tokens", "rests", "values")

    def __init__(self, branches: list[_Branch[Value]], rests: list[_Branch[Value]]) -> None:
        self.branches = branches
        self.rests = rests
        self.values: list[Value] | None = None  # of a subject that ends here
        self.by_token: dict[bytes, _State[Value]] = {}
        self.for_other_tokens: _State[Value] | None = None  # which only a wildcard matches


class PatternIndex(Generic[Value]):
    """Finds the values filed under the patterns that match a subject, in time that the subject's length sets."""

    def __init__(self) -> None:
        self._root: _Branch[Value] = _Branch()
        self._literals: dict[bytes, dict[Value, None]] = {}
        self._start = _State([self._root], [])
        self._state_entries = 0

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
        self._drop_states()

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
        self._drop_states()

    def _drop_states(self) -> None:
        if self._state_entries:
            self._start, self._state_entries = _State([self._root], []), 0

    def match(self, subject: bytes) -> list[Value]:
        """A value comes once for each matching pattern that it was filed under."""
        found = list(self._literals.get(subject, ()))
        if not self._root.branches:
            return found
        state = self._start
        for token in subject.split(b"."):
            state = state.by_token.get(token) or self._step(state, token)
            if not state.branches:
                break
        values = state.values
        if values is None:
            values = [value for branch in (*state.rests, *state.branches) for value in branch.values]
            if self._has_room(len(values)):
                state.values = values
        return found + values

    def _step(self, state: _State[Value], token: bytes) -> _State[Value]:
        is_named = False
        for branch in state.branches:
            is_named = is_named or token in branch.branches
        is_named = is_named and token not in (b"*", b">")
        if not is_named and state.for_other_tokens is not None:
            return state.for_other_tokens
        following = _State([], list(state.rests))
        for branch in state.branches:
            if (rest := branch.branches.get(b">")) is not None:
                following.rests.append(rest)
            if (any_token := branch.branches.get(b"*")) is not None:
                following.branches.append(any_token)
            if is_named and (same := branch.branches.get(token)) is not None:
                following.branches.append(same)
        if self._has_room(len(following.branches) + len(following.rests)):
            if is_named:
                state.by_token[token] = following
            else:
                state.for_other_tokens = following
        return following

    def _has_room(self, entries: int) -> bool:
        self._state_entries += _STATE_OVERHEAD_ENTRIES + entries
        return self._state_entries <= MAX_STATE_ENTRIES


def _is_plainly_literal(pattern: bytes) -> bool:
    return b"*" not in pattern and b">" not in pattern
