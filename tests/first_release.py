"""Nodes of the first release, taken from git history: as processes, and as hosts in the simulator."""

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

COMMIT = "4382fdb"
PACKAGE = "overlayd_release_1"  # so that both releases can be imported into one process


@functools.cache
def folder():
    """Holds the release's source, changed in nothing but the name by which it imports itself."""
    archive = subprocess.run(["git", "archive", COMMIT, "overlayd"], cwd=ROOT, capture_output=True)
    require(archive.returncode == 0, f"a clone whose history has commit {COMMIT}")
    path = Path(tempfile.mkdtemp(prefix="overlayd-release-1-"))
    atexit.register(shutil.rmtree, path)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        for member in files:
            if member.name.endswith(".py"):
                text = files.extractfile(member).read().decode()
                file = path / member.name.replace("overlayd", PACKAGE, 1)
                file.parent.mkdir(parents=True, exist_ok=True)
                file.write_text(re.sub(r'(from |load\(")overlayd\b', rf"\1{PACKAGE}", text), encoding="utf-8")
    return path


def command():
    """For `Processes.start`. Bytecode is kept, so that only the first node has to compile the source."""
    program = f"import sys; sys.dont_write_bytecode = False; sys.path.append({str(folder())!r}); "
    return sys.executable, "-c", program + f"from {PACKAGE}.cli import main; sys.exit(main())"


def module(name):
    if str(folder()) not in sys.path:
        sys.path.append(str(folder()))
    return importlib.import_module(f"{PACKAGE}.{name}")


def _as(kind, value):
    """The other release's type, with the fields that both have."""
    fields = value._asdict() if isinstance(value, tuple) else dataclasses.asdict(value)
    known = kind._fields if issubclass(kind, tuple) else kind.__dataclass_fields__
    return kind(**{name: field for name, field in fields.items() if name in known})


class FirstReleaseNode:
    """Stands in for `Node` in the simulator: `simulator.add(node_type=FirstReleaseNode)`."""

    def __init__(self, config, rng, now_us):
        self._api = module("node.api")
        self._node = module("node.core").Node(_as(self._api.Config, config), rng, now_us)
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
