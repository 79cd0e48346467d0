"""Trees, drawn for people."""

import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from math import floor, log10

from overlayd.text import printable
from overlayd.trees import Problem, Tree, arrivals
from overlayd.trees.stripes import Prediction

PLAIN_BRANCHES = str.maketrans("├└│─", "|`|-")
_ROW, _LETTER, _MARGIN, _PLOT, _TOP = 20, 7.3, 16, 640, 84  # pixels
_LINK, _SEND, _FAINT, _INK = "#2b6cb0", "#dd6b20", "#e2e8f0", "#1a202c"
_STRIPES = "#2f855a"


def outline(children: Mapping[str, Sequence[str]], root: str) -> Iterator[tuple[str, str]]:
    """Each name, depth first, after the branches that lead to it."""
    stack = [(root, "", "")]
    while stack:
        name, branch, indent = stack.pop()
        yield branch, name
        for from_end, child in enumerate(reversed(children.get(name, ()))):
            stack.append((child, indent + ("├─ " if from_end else "└─ "), indent + ("│  " if from_end else "   ")))


def render_text(children: Mapping[str, Sequence[str]], root: str, arrival_ms: Mapping[str, float]) -> str:
    """One line a node, children in send order, with the time of arrival where it is given.

    >>> print(render_text({"a": ["b", "d"], "b": ["c"]}, "a", {"b": 30, "c": 42, "d": 35}))
    a
    ├─ b  30.0 ms
    │  └─ c  42.0 ms
    └─ d  35.0 ms
    """
    return "\n".join(
        branch + printable(name) + (f"  {arrival_ms[name]:.1f} ms" if name in arrival_ms and name != root else "")
        for branch, name in outline(children, root)
    )


def render_dot(problem: Problem, tree: Tree, names: Sequence[str], caption: str = "") -> str:
    """For Graphviz. Arrows carry the turn and the link's delay; relays that are no receivers are dashed."""
    lines = ["digraph tree {", "  rankdir=LR; ordering=out; node [shape=box, style=rounded];"]
    lines += [f'  label="{caption}";'] * bool(caption)
    group = {problem.source, *problem.receivers}
    for node, time_ms in arrivals(problem, tree).items():
        # Graphviz reads entities and backslashes even in a quoted label.
        name = printable(names[node]).replace("\\", "\\\\").replace("&", "&amp;").replace('"', '\\"')
        style = "" if node in group else ', style="rounded,dashed"'
        lines.append(f'  n{node} [label="{name}\\n{time_ms:.1f} ms"{style}];')
        for turn, child in enumerate(tree.children.get(node, ()), 1):
            order = f"#{turn}, " if tree.ordered else ""
            lines.append(f'  n{node} -> n{child} [label="{order}{problem.graph.delay_ms(node, child):.1f} ms"];')
    return "\n".join([*lines, "}"])


def render_svg(
    problem: Problem, tree: Tree, names: Sequence[str], title: str, striped: Prediction | None = None
) -> str:
    """A timeline with a row for each node, which shows what part of a delay is sending and what part is links.

    `striped` adds a mark to each receiver's row, at the time when it would have the event in stripes.
    """
    striped_ms = striped.arrival_ms if striped else {}
    arrival_ms = arrivals(problem, tree)
    group = {problem.source, *problem.receivers}
    rows: dict[int, float] = {}
    stack = [problem.source]
    while stack:
        node = stack.pop()
        rows[node] = _TOP + _ROW * len(rows)
        stack += tree.children.get(node, ())  # the first child comes out last, so that no two lines cross
    left = 2 * _MARGIN + _LETTER * max(_width(printable(names[node])) for node in rows)
    span_ms = max([*arrival_ms.values(), *striped_ms.values()]) or 1.0
    bottom = _TOP + _ROW * len(rows)

    def x(time_ms: float) -> float:
        return round(left + _PLOT * time_ms / span_ms, 1)

    parts = [
        _text(_MARGIN, 24, title, 'font-weight="bold"'),
        _text(_MARGIN, 44, "▬ sending", f'fill="{_SEND}"'),
        _text(_MARGIN + 90, 44, "─ on a link", f'fill="{_LINK}"'),
        _text(_MARGIN + 195, 44, "● receiver, ○ relay only"),
    ]
    if striped:
        key = f"◆ in stripes: mean {striped.mean_ms:.1f} ms, last {striped.max_ms:.1f} ms"
        parts.append(_text(_MARGIN + 390, 44, key, f'fill="{_STRIPES}"'))
    step_ms = _tick_ms(span_ms)
    for tick in range(int(span_ms / step_ms) + 1):
        parts.append(f'<path d="M{x(tick * step_ms)} {_TOP - 10}V{bottom - 10}" stroke="{_FAINT}"/>')
        parts.append(_text(x(tick * step_ms), _TOP - 15, f"{tick * step_ms:g} ms", 'text-anchor="middle"'))
    for y in rows.values():
        parts.append(f'<path d="M{left - 10} {y}H{x(span_ms)}" stroke="{_FAINT}" stroke-dasharray="1 3"/>')
    for node, y in rows.items():
        busy_ms = arrival_ms[node]
        for child in tree.children.get(node, ()):
            sent_ms = arrival_ms[child] - (problem.graph.delay_ms(node, child) or 0.0)
            busy_ms = max(busy_ms, sent_ms)
            path = f"M{x(sent_ms)} {y}V{rows[child]}H{x(arrival_ms[child])}"
            parts.append(f'<path d="{path}" fill="none" stroke="{_LINK}"/>')
        parts += [
            f'<path d="M{x(arrival_ms[node])} {y}H{x(busy_ms)}" stroke="{_SEND}" stroke-width="6"/>',
            f'<circle cx="{x(arrival_ms[node])}" cy="{y}" r="4" stroke="{_INK}"'
            f' fill="{_INK if node in group else "white"}"/>',
            _text(_MARGIN, y + 4, names[node]),
            _text(x(span_ms) + 96, y + 4, f"{arrival_ms[node]:.1f} ms", 'text-anchor="end"'),
        ]
    for node, time_ms in striped_ms.items():
        parts.append(f'<path d="M{x(time_ms)} {rows[node] - 6}l5 6l-5 6l-5 -6z" fill="{_STRIPES}" stroke="white"/>')
    width = round(max(x(span_ms) + 96, _MARGIN + _LETTER * _width(title)) + _MARGIN)
    head = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{bottom}" viewBox="0 0 {width} {bottom}"'
        f' font-family="monospace" font-size="12" fill="{_INK}"><rect width="100%" height="100%" fill="white"/>'
    )
    return "\n".join([head, *parts, "</svg>"])


def _text(x: float, y: float, text: str, attributes: str = "") -> str:
    return f'<text x="{x:g}" y="{y:g}" {attributes}>{escape(printable(text))}</text>'


def _width(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in text)


def _tick_ms(span_ms: float) -> float:
    """A round step that gives at most eight ticks."""
    power = 10.0 ** floor(log10(max(span_ms, 1e-9) / 8))
    return next(power * factor for factor in (1, 2, 5, 10, 20) if power * factor * 8 >= span_ms)
