"""The compiled modules do what their sources say. C differs quietly: in `/` and `//`, and where a number overflows."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import overlayd
from overlayd.lab.bottlenecks import Policer, Shaper
from overlayd.node.api import Event, Options
from tests.meshes import received, subscribe
from tests.node.transport.floods import star


def outcome():
    """What a lossy, jittery and congested mesh has sent and concluded. Any difference in a decision changes it."""
    simulator = star([10, 40, 90], uplink_bps=8e6)
    source, *others = simulator.hosts
    subscribe(simulator, others)
    others[0].downlink, source.policer = Shaper(500e3, queue_us=50_000), Policer(4e6)
    simulator.loss, simulator.jitter = 0.02, 0.1
    options = Options(algorithm="spt")  # a search is given less work when it is interpreted
    for number in range(40):
        simulator.publish(source, Event(b"news", bytes(997 * number)), options)
        simulator.run(0.1)
    links = [link for host in simulator.hosts for link in host.node.links.routed()]
    figures = [[link.sent_bytes, link.resent_packets, link.rtt.srtt_us, link.controller.window_bytes] for link in links]
    return [*figures, [len(received(host)) for host in others]]


def test_interpreted_sources_send_the_same_packets(tmp_path):
    shutil.copytree(Path(overlayd.__file__).parent, tmp_path / "overlayd", ignore=shutil.ignore_patterns("*.so"))
    script = f"import sys; sys.path[:0] = [{str(tmp_path)!r}]; from {__name__} import outcome; print(outcome())"
    run = subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout) == outcome()
