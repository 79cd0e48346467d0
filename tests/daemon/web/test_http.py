"""The HTTP port of real daemons: probes, who is let in, and the metrics with the files that read them."""

import asyncio
import http.client
import json
import re
import shutil
import socket
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from overlayd.daemon.broker.counters import Counters
from overlayd.daemon.web import metrics
from overlayd.node.api import PRIORITIES
from overlayd.node.context import COUNTERS, DROPS
from tests.processes import PATIENCE_S, Processes, formed

MONITORING = Path(__file__).parents[3] / "deploy" / "monitoring"
ODD_NAME = 'b"}\\ <i>ü'
JSON = {"Content-Type": "application/json"}
needs_promtool = pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not installed")


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    """The first is open, and the second has a token."""
    with Processes(tmp_path_factory.mktemp("web")) as processes:
        first = processes.start("a")
        second = processes.start(ODD_NAME, "--join", first.listen)
        asyncio.run(formed([first, second]))
        yield first, processes.start("locked", "--token", "sesame"), processes


def fetch(node, path, headers=None, body=None, method=None):
    connection = http.client.HTTPConnection(node.http, timeout=PATIENCE_S)
    connection.request(method or ("GET" if body is None else "POST"), path, body, headers or {})
    with connection.getresponse() as response:
        response.text = response.read().decode()
    return response


def samples(node):
    families = text_string_to_metric_families(fetch(node, "/metrics").text)
    return {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}


def promtool(*words, given=None):
    done = subprocess.run(["promtool", *map(str, words)], input=given, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def grafana_queries():
    panels = json.loads((MONITORING / "grafana.json").read_text())["panels"]
    return [target["expr"] for panel in panels for target in panel["targets"]]


def test_only_a_node_that_can_deliver_is_ready(nodes):
    with socket.socket(type=socket.SOCK_DGRAM) as deaf:
        deaf.bind(("127.0.0.1", 0))
        lonely = nodes[2].start("lonely", "--join", f"127.0.0.1:{deaf.getsockname()[1]}", "--alone-after", "1h")
        assert [fetch(lonely, path).status for path in ("/healthz", "/readyz")] == [200, 503]
        assert samples(lonely)["overlayd_ready",] == 0
    assert fetch(nodes[0], "/readyz").status == 200


@pytest.mark.parametrize("path", ["/", "/metrics", "/dashboard/mesh"])
def test_other_sites_are_refused(nodes, path):
    node, body = nodes[0], "{}" if "mesh" in path else None
    port = node.http.rpartition(":")[2]
    for headers in ({}, {"Host": "localhost:1"}, {"Host": f"[::1]:{port}"}, {"Origin": f"http://{node.http}"}):
        response = fetch(node, path, JSON | headers, body)
        assert response.status == 200
        assert "default-src 'none'" in response.headers["Content-Security-Policy"]
        assert not [name for name in response.headers if name.lower().startswith("access-control")]
    for headers in (
        {"Host": f"foreign.test:{port}"},
        {"Host": "localhost.foreign.test"},
        {"Host": "127.0.0.1.foreign.test"},
        {"Host": ""},
        {"Origin": "http://foreign.test"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "iframe"},
    ):
        assert fetch(node, path, JSON | headers, body).status == 403, headers


def test_a_token_guards_all_but_the_probes_and_the_files(nodes):
    locked = nodes[1]
    assert [fetch(locked, path).status for path in ("/healthz", "/readyz", "/dashboard/main.js")] == [200] * 3
    for path, body in (("/", None), ("/metrics", None), ("/dashboard/mesh", "{}")):
        for given in ({}, {"Authorization": "Bearer sesam"}, {"Authorization": "sesame"}):
            response = fetch(locked, path, JSON | given, body)
            assert (response.status, response.headers["WWW-Authenticate"]) == (401, "Bearer")
            assert "locked" not in response.text
        assert fetch(locked, path, JSON | {"Authorization": "Bearer sesame", "Host": "a.test"}, body).status == 200


@pytest.mark.parametrize(
    ("path", "headers", "body", "status", "cause"),
    [
        ("/dashboard/../web.py", {}, None, 404, "not found"),
        ("/metrics", {}, "", 405, "only GET"),
        ("/dashboard/trace", {}, None, 405, "only POST"),
        ("/dashboard/trace", {"Content-Type": "text/plain"}, "{}", 415, "only application/json"),
        ("/dashboard/tree", JSON, "[" * 5000, 400, "object of strings"),
        ("/dashboard/tree", JSON, '{"size": 1}', 400, "object of strings"),
        ("/dashboard/tree", JSON, '{"subject": "\\ud800"}', 400, "object of strings"),
        ("/dashboard/tree", JSON, '{"size": "big"}', 400, "is not a size"),
        ("/dashboard/tree", JSON, '{"size": "1GB", "objective": "min-sum"}', 400, "0 to 1048576 bytes"),
        ("/dashboard/tree", JSON, '{"subject": "a b"}', 400, "is not a subject"),
        ("/dashboard/node", JSON, '{"id": "zz"}', 400, "no such node"),
        ("/dashboard/mesh", JSON, " " * 17_000, 413, "large"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_request_is_told_its_fault(nodes, path, headers, body, status, cause):
    response = fetch(nodes[0], path, headers, body)
    assert (response.status, cause in response.text) == (status, True), response.text


async def test_metrics_follow_what_happens(nodes):
    node = nodes[0]
    before = samples(node)
    with socket.socket(type=socket.SOCK_DGRAM) as stranger:
        host, _, port = node.listen.rpartition(":")
        stranger.sendto(b"\xffnoise", (host, int(port)))
    async with node.connect() as mesh:
        for number in range(30):
            await mesh.publish(f"subject.{number}", b"")
    after = samples(node)
    assert after.keys() == before.keys()
    assert {key[1] for key in after if key[0] == "overlayd_drops_total"} == set(DROPS)
    for key, rise in ((("overlayd_events_published_total",), 30), (("overlayd_drops_total", "malformed"), 1)):
        assert after[key] - before[key] == rise
    assert after["overlayd_link_delay_seconds", ODD_NAME] > 0
    assert after["overlayd_uplink_bytes_per_second",] == 125e6


def test_every_counter_is_exported():
    counted_by_the_broker = {"events_published", "events_delivered", "events_missed"}
    by_priority = {f"{name}_{priority}" for name in metrics.PRIORITY_COUNTERS for priority in PRIORITIES}
    assert metrics.NODE_COUNTERS.keys() | by_priority == set(COUNTERS) - counted_by_the_broker
    assert metrics.CLIENT_COUNTERS.keys() == {field.name for field in fields(Counters)}


def test_alerts_and_panels_use_only_metrics_that_exist(nodes):
    (group,) = yaml.safe_load((MONITORING / "alerts.yml").read_text())["groups"]
    queries = " ".join([rule["expr"] for rule in group["rules"]] + grafana_queries())
    assert set(re.findall(r"overlayd_\w+", queries)) <= {key[0] for key in samples(nodes[0])}
    assert set(re.search(r'reason=~"(.*?)"', queries)[1].split("|")) <= set(DROPS)


@needs_promtool
def test_promtool_accepts_the_metrics_and_the_queries(nodes, tmp_path):
    promtool("check", "metrics", given=fetch(nodes[0], "/metrics").text)
    rules = [
        {"record": f"panel_{number}", "expr": re.sub(r"\$__\w+", "5m", query)}
        for number, query in enumerate(grafana_queries())
    ]
    (tmp_path / "panels.yml").write_text(json.dumps({"groups": [{"name": "panels", "rules": rules}]}))
    promtool("check", "rules", MONITORING / "alerts.yml", tmp_path / "panels.yml")


@needs_promtool
def test_each_alert_fires_for_the_sick_node_alone(tmp_path):
    series = {  # of a node that is well, and of one that is not
        "up": ("1+0x20", "0+0x20"),
        "overlayd_ready": ("1+0x20", "0+0x20"),
        "overlayd_nodes": ("2+0x20", "1+0x20"),
        "overlayd_problems": ("0+0x20", "1+0x20"),
        "overlayd_links": ("5+0x20", "5+0x20"),
        "overlayd_links_failed_total": ("0+1x20", "0+5x20"),
        "overlayd_events_missed_total": ("3+0x20", "0+1x20"),
        "overlayd_slow_consumers_total": ("3+0x20", "0+1x20"),
        "overlayd_uplink_bytes_per_second": ("100+0x20", "100+0x20"),
        "overlayd_sent_bytes_total": ("0+3000x20", "0+5900x20"),
        "overlayd_sent_datagrams_total": ("0+100x20", "0+100x20"),
        "overlayd_resent_packets_total": ("0+2x20", "0+20x20"),
        "overlayd_drops_total": ("3+0x20", "0+1x20"),
    }
    given = [
        {"series": f'{name}{{job="overlayd",instance="{node}"{reason}}}', "values": values[node == "sick"]}
        for name, values in series.items()
        for reason in [',reason="queue_full"' * ("drops" in name)]
        for node in ("well", "also-well", "sick")
    ]
    (group,) = yaml.safe_load((MONITORING / "alerts.yml").read_text())["groups"]
    check = {
        "expr": 'count by (instance) (ALERTS{alertstate="firing"})',
        "eval_time": "19m",
        "exp_samples": [{"labels": '{instance="sick"}', "value": len(group["rules"])}],
    }
    test = {"interval": "1m", "input_series": given, "promql_expr_test": [check]}
    (tmp_path / "test.yml").write_text(json.dumps({"rule_files": [str(MONITORING / "alerts.yml")], "tests": [test]}))
    promtool("test", "rules", tmp_path / "test.yml")


def test_a_node_that_nobody_looks_at_loads_none_of_this():
    program = """if True:
        import asyncio, sys
        from overlayd.daemon.server import Daemon
        from overlayd.daemon.config.settings import make_settings
        asyncio.run(Daemon(make_settings(listen="127.0.0.1:0", clients="127.0.0.1:0", http="127.0.0.1:0")).start())
        print(*sys.modules)
    """
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    lazy = {"h11", "prometheus_client", "dashboard", "tracing", "trace_relay", "remote_state", "forecast", "snapshot"}
    assert "overlayd.daemon.web.http" in loaded
    assert "overlayd.daemon.web.site" not in loaded
    assert not lazy & {name.rpartition(".")[2] for name in loaded}
