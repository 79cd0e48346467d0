"""Runs every `python` code block of the README and the manual as a program of its own.

A sample finds two nodes at the addresses that the manual uses: paris at 127.0.0.1:4222 (its mesh port is 7464), and
tokyo at 127.0.0.1:4223. It must end by itself. If the next code block is marked `output`, the sample must print exactly
that. Functions named `test_...` are called.
"""

import asyncio
import re
import sys
from pathlib import Path
from subprocess import PIPE

import pytest

from tests.processes import PATIENCE_S, environment

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^(?P<indent> *)```(?P<language>\w*).*\n(?P<text>(?s:.*?))^ *```", re.MULTILINE)
RUNNER = """
import asyncio, inspect, runpy, sys
import overlayd.client.session
overlayd.client.session.DEFAULT_ADDRESS = sys.argv.pop()
for name, function in runpy.run_path("sample.py", run_name="__main__").items():
    if name.startswith("test_") and inspect.iscoroutine(result := function()):
        asyncio.run(result)
"""


def samples():
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]:
        blocks = [
            (block["language"], re.sub(f"(?m)^{block['indent']}", "", block["text"]))
            for block in BLOCK.finditer(page.read_text(encoding="utf-8"))
        ]
        programs = [at for at, (language, _) in enumerate(blocks) if language in ("python", "py")]
        for number, at in enumerate(programs, 1):
            output = dict(blocks[at + 1 : at + 2]).get("output")
            yield pytest.param(blocks[at][1], output, id=f"{page.name}-{number}")


def test_the_readme_has_a_sample():
    assert "README.md-1" in [sample.id for sample in samples()]


@pytest.mark.parametrize(("program", "expected"), list(samples()))
async def test_a_sample_runs_as_it_stands(nodes, tmp_path, program, expected):
    paris, tokyo = await nodes.chain("paris", "tokyo", key=None)
    real = {"4222": paris.addresses["clients"], "4223": tokyo.addresses["clients"], "7464": paris.addresses["listen"]}
    program = re.sub(r"(?:127\.0\.0\.1|localhost):(4222|4223|7464)", lambda match: real[match[1]], program)
    (tmp_path / "sample.py").write_text(program, encoding="utf-8")
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-c", RUNNER, real["4222"], cwd=tmp_path, env=environment(), stdout=PIPE, stderr=PIPE
    )
    try:
        output, errors = await asyncio.wait_for(process.communicate(), PATIENCE_S)
    finally:
        if process.returncode is None:
            process.kill()
    assert process.returncode == 0 and b"Traceback" not in errors, errors.decode()
    assert expected in (None, output.decode())
