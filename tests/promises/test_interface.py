"""What programs may rely on. A line of interface.txt is never removed or changed, and is added only on purpose.

`python -m tests.promises.test_interface` prints the interface as it is now.
"""

import argparse
import contextlib
import importlib
import inspect
import sys
import tempfile
from pathlib import Path

from overlayd.cli import COMMANDS
from overlayd.client.session import Access
from overlayd.client.values import Options
from overlayd.daemon.admin import services
from overlayd.daemon.config import publish_policy, settings
from overlayd.trees.algorithms import ALGORITHMS
from tests.promises.outputs import KINDS, outputs

PROMISED = Path(__file__).with_name("interface.txt")
# Users get these from a function, and never make them.
HANDED_OUT = ("Mesh", "BlockingMesh", "Subscription", "BlockingSubscription", "Search")
# The compiled algorithms call these.
INTERNAL = (
    *("Graph.check", "Graph.find", "Graph.first_unreachable"),
    *("Problem.wait_ms", "Problem.with_send_ms", "TreeError.named"),
)


def of_callable(name, function):
    yield name
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # built in
        return
    for place, parameter in enumerate(each for each in parameters if each.name != "self"):
        if parameter.kind == parameter.POSITIONAL_OR_KEYWORD:
            yield f"{name} argument {place + 1}: {parameter.name}"
        elif parameter.kind == parameter.KEYWORD_ONLY:
            yield f"{name} keyword: {parameter.name}"


def of_module(module):
    for name in module.__all__:
        thing, path = getattr(module, name), f"{module.__name__}.{name}"
        # Cython keeps no signatures.
        yield from [path] if name in (*HANDED_OUT, "Graph") else of_callable(path, thing)
        for member, value in vars(thing).items() if inspect.isclass(thing) else ():
            if member.startswith("_") or f"{name}.{member}" in INTERNAL:
                continue
            if name != "Graph" and callable(value):
                yield from of_callable(f"{path}.{member}", value)
            elif not inspect.isgetsetdescriptor(value):
                yield f"{path}.{member}"


def of_parser(name, parser):
    yield name
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for word, inner in action.choices.items():
                yield from of_parser(f"{name} {word}", inner)
        elif action.help != argparse.SUPPRESS and action.dest != "help":
            yield from (f"{name} {flag}" for flag in action.option_strings)


def interface():
    for name in ("overlayd", "overlayd.testing", "overlayd.trees"):
        yield from of_module(importlib.import_module(name))
    for name in COMMANDS:
        importlib.import_module(f"overlayd.cli.{name}").configure(parser := argparse.ArgumentParser())
        yield from of_parser(f"overlayd {name}", parser)
    for kind, names in {
        "keyword of connect": Access.__annotations__,
        "keyword of publish": Options.__annotations__,
        "setting": settings.NAMES,
        "header": [f"Overlay-{name.title()}" for name in publish_policy.CHOICES],
        "request": map(bytes.decode, services.HANDLERS),
        "algorithm": ALGORITHMS,
    }.items():
        yield from (f"{kind}: {name}" for name in names)


def check(present, of_outputs):
    promised = {line for line in PROMISED.read_text().splitlines() if line.startswith(KINDS) == of_outputs}
    assert not promised - present, "programs rely on these"
    assert not present - promised, "make these private, or add them to interface.txt and support them for good"


def test_the_interface_is_the_promised_one():
    check(set(interface()), of_outputs=False)


def test_the_json_keys_and_metric_names_are_the_promised_ones(tmp_path):
    check(outputs(tmp_path), of_outputs=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):
        lines = {*interface(), *outputs(Path(folder))}
    print("\n".join(sorted(lines)))
