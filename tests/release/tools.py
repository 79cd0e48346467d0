"""Running the outside tools that these checks use."""

import os
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def require(present, what):
    if not present and os.environ.get("CI"):
        pytest.fail(f"CI must have {what}")
    if not present:
        pytest.skip(f"needs {what}")


def run(*words, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **({"cwd": ROOT} | options))
    assert done.returncode == 0, f"{words}\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
    return done.stdout
