"""The dashboard in headless Chromium."""

import asyncio
import json
import signal

import pytest

from tests.browser import CHROMIUM, FOREIGN_HOST, browser
from tests.processes import Processes
from tests.simulated_site import cities, served

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture
async def page(tmp_path):
    async with browser(tmp_path / "chromium") as page:
        yield page
        assert not page.faults


async def test_a_real_mesh_through_a_death(page, tmp_path):
    with Processes(tmp_path) as processes:
        first, _, last = await processes.chain("first", "__proto__", MARKUP)
        async with last.connect() as mesh, mesh.subscribe("<b&news"):
            await page.open(f"http://{first.http}/")
            await page.until_count("#map .node", 3)
            await page.until("document.querySelector('#subjects option')?.value == '<b&news'")
            await page.until_text("#comparison", "for 2 receivers")
            await page.type("[name=subject]", "<b&news")
            await page.until_text("#comparison", "for 1 receiver")
            assert len(await page.texts("#map .branch")) == 2

            await page.click("#run-trace")
            await page.until_text("#trace-summary", "16 kB on <b&news")
            assert await page.texts(".hop.slowest > :first-child") == ["__proto__", MARKUP]

        await page.until_text("#comparison", "No other node")  # the map is drawn anew, which would swallow a click
        await page.click("#map .node", MARKUP)
        await page.until_text("#node-paths tbody tr", "first")
        assert await page.texts("#node-links td:first-child") == ["__proto__"]
        assert await page.evaluate("document.querySelectorAll('main img').length") == 0

        await page.type("[name=size]", "huge")
        await page.until_text("#comparison", '"huge" is not a size')

        last.kill()
        await page.until_text("#totals", "2 nodes, 1 unreachable")
        await page.until_text("#map .node.absent", MARKUP)
        await page.until_text("#node-figures", "No path leads to it")
        processes.start(MARKUP, "--peer", first.listen)
        await page.until_text("#node-links tbody tr", "first")
        await page.until_count("#map .node.absent", 0)

        first.signal(signal.SIGKILL)
        await page.until_text("#state", "no answer")
        assert {url.split("/")[2] for url in page.requests} == {first.http}


async def test_the_token_and_a_foreign_page(page, tmp_path):
    with Processes(tmp_path) as processes:
        locked, unlocked = processes.start("locked", "--token", "ses+am/ü="), processes.start("unlocked")
        await page.open(f"http://{locked.http}/")
        await page.until_text("#state", "locked")
        await page.type("#token", "guess")
        await page.click("#gate button")
        await page.until("!document.getElementById('gate-error').hidden")
        await page.open(f"http://{locked.http}/#token=ses+am/ü=")
        await page.until_text("#own-name", "locked")
        assert await page.evaluate("location.hash") == ""

        async def serve_a_blank_page(reader, writer):
            await reader.read(1 << 16)
            writer.write(b"HTTP/1.0 200 OK\r\nContent-Type: text/html\r\n\r\n<p>foreign")
            writer.close()

        async with await asyncio.start_server(serve_a_blank_page, "127.0.0.1", 0) as foreign:
            await page.open(f"http://127.0.0.1:{foreign.sockets[0].getsockname()[1]}/")
            await page.until_text("p", "foreign")
            post = {"method": "POST", "body": '{"size": "1", "objective": "min-sum"}'}
            for path, options in (
                ("metrics", {}),
                ("dashboard/tree", post | {"headers": {"Content-Type": "application/json"}}),
                ("dashboard/tree", post | {"mode": "no-cors"}),
            ):
                attempt = f"fetch('http://{unlocked.http}/{path}', {json.dumps(options)})"
                assert await page.evaluate(f"{attempt}.then(() => 'answered', () => 'refused')") == "refused"
        assert (await unlocked.status())["counters"]["plans"] == 0

        await page.open(f"http://{unlocked.http.replace('127.0.0.1', FOREIGN_HOST)}/")
        await page.until_text("body", "answers only to localhost")
        page.faults.clear()  # the browser's own word of what it refused


async def test_a_larger_mesh_stays_legible(page):
    simulator = cities(40)
    simulator.hosts[7].uplink_bps = 1e6
    async with served(simulator) as url:
        await page.open(url)
        await page.until_text("#comparison", "for 39 receivers")
        await page.click("#run-trace")
        await page.until_text("#timeline .notice", f"{simulator.hosts[7].name} announces 10Mbit")
        assert len(await page.texts(".hop:not(.axis)")) < 20
        assert simulator.hosts[7].name in await page.texts("#map .label.blamed")

        boxes = "[...document.querySelectorAll('{}')].map(element => element.getBoundingClientRect().toJSON())"
        for width, scheme in ((1440, "light"), (420, "dark")):
            await page.look(width, 900, scheme)
            await page.screenshot()
            (frame,) = await page.evaluate(boxes.format("#map"))
            assert await page.evaluate("document.documentElement.scrollWidth") <= width
            for selector, least in (("#map .body", 40), ("#map .label", 5)):
                found = await page.evaluate(boxes.format(selector))
                assert len(found) >= least
                assert all(overlap(box, frame) for box in found)
                assert not [a for place, a in enumerate(found) for b in found[:place] if overlap(a, b)]

        await page.look()
        await page.screenshot()
        await page.evaluate("document.querySelector('#timeline button').scrollIntoView()")
        await page.click("#timeline button", "Show all 39 hops")
        await page.until_count(".hop:not(.axis)", 39)


async def test_stripes_are_shown_beside_one_tree(page):
    async with served(cities(6)) as url:
        await page.open(url)
        await page.until_text("#state", "ready")
        await page.type("[name=size]", "200kB")
        await page.until_text("#comparison", "Stripes, tree or direct")
        await page.until('document.querySelectorAll("#map .stripe").length > 5')
        await page.click("#run-trace")
        await page.until_count("#timeline .dot", 5)
        await page.click("#one-tree-layer")
        await page.until_count("#map .branch", 5)

        await page.type("[name=size]", "1kB")
        await page.until_text("#comparison", "Tree or direct unicast")
        assert await page.texts("#layers label:has(:checked)") == ["Tree"]


def overlap(a, b):
    return min(a["right"], b["right"]) - max(a["x"], b["x"]) > 2 < min(a["bottom"], b["bottom"]) - max(a["y"], b["y"])
