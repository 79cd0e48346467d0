"""Trees, drawn for people."""

from collections.abc import Mapping, Sequence


def printable(text: str) -> str:
    """The text with escapes in place of whatever a terminal would act on."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def render_text(children: Mapping[str, Sequence[str]], root: str, arrival_ms: Mapping[str, float]) -> str:
    """One line a node, children in send order, with the time of arrival where it is given.

    >>> print(render_text({"a": ["b", "d"], "b": ["c"]}, "a", {"b": 30, "c": 42, "d": 35}))
    a
    ├─ b  30.0 ms
    │  └─ c  42.0 ms
    └─ d  35.0 ms
    """
    lines = []
    stack = [(root, "", "")]
    while stack:
        name, branch, indent = stack.pop()
        arrival = f"  {arrival_ms[name]:.1f} ms" if name in arrival_ms and name != root else ""
        lines.append(f"{branch}{printable(name)}{arrival}")
        for from_end, child in enumerate(reversed(children.get(name, ()))):
            stack.append((child, indent + ("├─ " if from_end else "└─ "), indent + ("│  " if from_end else "   ")))
    return "\n".join(lines)
