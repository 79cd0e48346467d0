"""Nodes of earlier releases, taken from git history: as processes, and as hosts in the simulator."""

import atexit
import dataclasses
import functools
import importlib
import io
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from overlayd.node import api
from tests.release.tools import ROOT, require

COMMITS = {1: "4382fdb", 2: "272241a"}
# Each release is imported under a name of its own, so that all can run in one process.
OWN_NAME = re.compile(r'(from |load\("|LazyModule\(\s*"|import_module\(f?")overlayd\b')


@functools.cache
def folder(release):
    """Holds the release's source, changed in nothing but the name by which it imports itself."""
    commit, package = COMMITS[release], f"overlayd_release_{release}"
    archive = subprocess.run(["git", "archive", commit, "overlayd"], cwd=ROOT, capture_output=True)
    require(archive.returncode == 0, f"a clone whose history has commit {commit}")
    path = Path(tempfile.mkdtemp(prefix=f"{package}-"))
    atexit.register(shutil.rmtree, path)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        for member in files:
            if member.name.endswith(".py"):
                text = files.extractfile(member).read().decode()
                file = path / member.name.replace("overlayd", package, 1)
                file.parent.mkdir(parents=True, exist_ok=True)
                file.write_text(OWN_NAME.sub(rf"\1{package}", text), encoding="utf-8")
    return path


def command(release=1):
    """For `Processes.start`. Bytecode is kept, so that only the first node has to compile the source."""
    program = f"import sys; sys.dont_write_bytecode = False; sys.path.append({str(folder(release))!r}); "
    return sys.executable, "-c", program + f"from overlayd_release_{release}.cli import main; sys.exit(main())"


def module(name, release=1):
    if str(folder(release)) not in sys.path:
        sys.path.append(str(folder(release)))
    return importlib.import_module(f"overlayd_release_{release}.{name}")


def _as(kind, value):
    """The other release's type, with the fields that both have."""
    fields = value._asdict() if isinstance(value, tuple) else dataclasses.asdict(value)
    known = kind._fields if issubclass(kind, tuple) else kind.__dataclass_fields__
    return kind(**{name: field for name, field in fields.items() if name in known})


class FirstReleaseNode:
    """Stands in for `Node` in the simulator: `simulator.add(node_type=FirstReleaseNode)`."""

    release = 1

    def __init__(self, config, rng, now_us):
        self._api = module("node.api", self.release)
        self._node = module("node.core", self.release).Node(_as(self._api.Config, config), rng, now_us)
        self.notices = []

    def __getattr__(self, name):
        return getattr(self._node, name)

    def advance(self, now_us):
        self._node.advance(now_us)
        self.notices += [_as(getattr(api, type(notice).__name__), notice) for notice in self._node.notices]
        self._node.notices.clear()

    def publish(self, event, options, now_us):
        old_event = self._api.Event(event.subject, event.data, event.reply, event.headers)
        return self._node.publish(old_event, _as(self._api.Options, options), now_us)


class SecondReleaseNode(FirstReleaseNode):
    release = 2
