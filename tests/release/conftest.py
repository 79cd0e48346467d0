"""Checks of what is shipped: the image, the Compose testbed, the packages and deploy/. They take minutes."""

import os
import secrets
import shutil
import subprocess

import pytest

from tests.release.tools import run


@pytest.fixture(scope="session")
def wanted():
    if not os.environ.get("RELEASE_CHECKS"):
        pytest.skip("takes minutes: `make test-release` runs it")


@pytest.fixture(scope="session")
def engine():
    if not shutil.which("docker") or subprocess.run(["docker", "info"], capture_output=True).returncode:
        pytest.skip("no Docker engine is running")


@pytest.fixture(scope="session")
def image(engine, wanted):
    """Built on BASE_IMAGE, if that is set."""
    name = f"overlayd-test:{secrets.token_hex(4)}"
    arguments = ["--build-arg=BASE_IMAGE", "--build-arg=CFLAGS=-O0"]  # which compiles in half the time
    run("docker", "build", "--force-rm", "--tag", name, *arguments, ".")
    yield name
    run("docker", "rmi", "--no-prune", name)
