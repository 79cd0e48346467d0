import json
import subprocess

from overlayd import connect
from tests.processes import OVERLAYD, PATIENCE_S, environment, until


async def test_trace_points_to_the_node_that_overstates_its_uplink(tmp_path):
    def overlayd(*words):
        env = environment(XDG_STATE_HOME=str(tmp_path))
        return subprocess.run([*OVERLAYD, *words], env=env, capture_output=True, text=True)

    try:
        nodes = json.loads(overlayd("testbed", "up", "--nodes", "3", "--uplink", "5Mbit", "--json").stdout)["nodes"]
        trace = "trace", "--server", nodes[0]["clients"]
        overlayd("testbed", "cut", "frankfurt", "tokyo")
        overlayd("testbed", "uplink", "500kbit", "new-york")
        async with connect(nodes[0]["clients"], timeout=PATIENCE_S) as mesh:

            async def is_relayed():
                return ["new-york", "tokyo"] in [route["hops"] for route in await mesh.routes()]

            await until(is_relayed)
        outcome = json.loads(overlayd(*trace, "--size", "16kB", "--json").stdout)
        culprit = outcome["findings"][0]
        assert (culprit["kind"], culprit["node"]) == ("uplink", "new-york")
        assert culprit["late_ms"] > 150
        assert outcome["slowest_path"] == ["frankfurt", "new-york", "tokyo"]

        table = overlayd(*trace, "--to", "tokyo").stdout
        assert "`- new-york *" in table
        assert "new-york announces 5Mbit, but its uplink carried" in table

        for words, cause in ((["news"], 'no other node subscribes to "news"'), (["--to", "oslo"], 'named "oslo"')):
            done = overlayd(*trace, *words)
            assert (done.returncode, cause in done.stderr, len(done.stderr.splitlines())) == (1, True, 1)
    finally:
        overlayd("testbed", "down")
