"""Each install is made from the committed source, outside the checkout, and has to run the demo."""

import json
import os
import sys
import tarfile
import zipfile

import pytest

from tests.release.tools import ROOT, run

pytestmark = [pytest.mark.usefixtures("wanted"), pytest.mark.timeout(900)]

QUICKLY = os.environ | {"CFLAGS": "-O0"}  # `make test` covers the optimised build


def committed(folder="."):
    return set(run("git", "ls-tree", "-r", "--name-only", "HEAD", folder).splitlines())


@pytest.fixture(scope="module")
def packages(tmp_path_factory):
    """The source package, and the wheel that is built from it."""
    source = tmp_path_factory.mktemp("source")
    run("git", "clone", "--quiet", ROOT, source)
    run(sys.executable, "-m", "build", cwd=source, env=QUICKLY | {"OVERLAYD_COMPILE": "always"})
    return next(source.glob("dist/*.tar.gz")), next(source.glob("dist/*.whl"))


def check_install(folder, requirement, *, compiled, env=QUICKLY):
    run(sys.executable, "-m", "venv", folder)
    run(folder / "bin/pip", "install", requirement, cwd=folder, env=env)
    assert any(folder.glob("lib/*/site-packages/overlayd/**/*.so")) == compiled
    results = json.loads(run(folder / "bin/overlayd", "demo", "--nodes", 5, "--rounds", 1, "--json", cwd=folder))
    assert len(results["algorithms"]) == 5
    for result in results["algorithms"].values():
        assert sum(map(len, result["children"].values())) == 4


def test_the_packages_are_complete(packages):
    with tarfile.open(packages[0]) as source:
        assert committed() - {name.partition("/")[2] for name in source.getnames()} == {".gitignore"}
    with zipfile.ZipFile(packages[1]) as wheel:
        names = set(wheel.namelist())
    assert committed("overlayd") | {"overlayd/py.typed"} <= names
    assert any(name.endswith(".dist-info/licenses/LICENSE") for name in names)
    assert not any(name.endswith(".c") or not name.startswith("overlayd") for name in names)


def test_installed_from_the_wheel(packages, tmp_path):
    check_install(tmp_path, packages[1], compiled=True)


def test_installed_from_a_git_url(tmp_path):
    check_install(tmp_path, f"git+{ROOT.as_uri()}@{run('git', 'rev-parse', 'HEAD').strip()}", compiled=True)


def test_installed_with_no_compiler(packages, tmp_path):
    (tmp_path / "bin").mkdir()
    only_python = os.environ | {"PATH": str(tmp_path / "bin"), "PIP_NO_CACHE_DIR": "1"}
    check_install(tmp_path, packages[0], compiled=False, env=only_python)
