"""Headless Chromium, driven over its DevTools pipe. It resolves only the tests' own name, and so stays on loopback."""

import asyncio
import base64
import contextlib
import itertools
import json
import os
import shutil
import signal
import socket
import subprocess

from tests.processes import PATIENCE_S, until

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FOREIGN_HOST = "foreign.test"  # leads to 127.0.0.1, as a name does after DNS rebinding
FLAGS = (
    "--headless",
    "--remote-debugging-pipe",
    "--no-sandbox",  # which root, as in CI, cannot have
    "--no-first-run",
    "--no-proxy-server",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-extensions",
    "--disable-sync",
    f"--host-resolver-rules=MAP {FOREIGN_HOST} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)


class Page:
    """`faults` gathers uncaught exceptions and breaches of the content policy; `requests`, every URL asked for."""

    def __init__(self, reader, writer):
        self.faults, self.requests = [], []
        self._reader, self._writer = reader, writer
        self._numbers = itertools.count(1)
        self._session = {}

    async def attach(self):
        target = await self.call("Target.createTarget", url="about:blank")
        self._session = await self.call("Target.attachToTarget", **target, flatten=True)
        for domain in ("Runtime", "Log", "Network"):
            await self.call(f"{domain}.enable")
        await self.look()

    async def call(self, method, **params):
        number = next(self._numbers)
        self._writer.write(
            json.dumps({"id": number, "method": method, "params": params} | self._session).encode() + b"\0"
        )
        while True:
            message = json.loads((await asyncio.wait_for(self._reader.readuntil(b"\0"), PATIENCE_S))[:-1])
            event, details = message.get("method"), message.get("params", {})
            if message.get("id") == number:
                assert "error" not in message, message
                return message["result"]
            if event == "Runtime.exceptionThrown" or details.get("entry", {}).get("source") == "security":
                self.faults.append(details)
            elif event == "Network.requestWillBeSent":
                self.requests.append(details["request"]["url"])

    async def look(self, width=1440, height=900, scheme="light"):
        await self.call(
            "Emulation.setDeviceMetricsOverride", width=width, height=height, deviceScaleFactor=1, mobile=False
        )
        await self.call("Emulation.setEmulatedMedia", features=[{"name": "prefers-color-scheme", "value": scheme}])

    async def open(self, url):
        await self.call("Page.navigate", url=url)
        await self.until("document.readyState == 'complete'")

    async def evaluate(self, expression):
        outcome = await self.call("Runtime.evaluate", expression=expression, returnByValue=True, awaitPromise=True)
        assert "exceptionDetails" not in outcome, outcome
        return outcome["result"].get("value")

    async def until(self, expression):
        async def holds():
            await asyncio.sleep(0.03)
            assert not self.faults
            return await self.evaluate(expression)

        return await until(holds, expression)

    async def texts(self, selector):
        return await self.evaluate(_texts(selector))

    async def until_text(self, selector, part):
        await self.until(f"{_texts(selector)}.some(text => text.includes({json.dumps(part)}))")

    async def until_count(self, selector, count):
        await self.until(f"{_texts(selector)}.length == {count}")

    async def click(self, selector, part=""):
        """With the mouse, on the first match whose text holds `part`."""
        matches = f"[...document.querySelectorAll({json.dumps(selector)})]"
        box = await self.until(
            f"{matches}.find(e => e.textContent.includes({json.dumps(part)}))?.getBoundingClientRect().toJSON()"
        )
        place = {"x": box["x"] + box["width"] / 2, "y": box["y"] + box["height"] / 2}
        for kind in ("mousePressed", "mouseReleased"):
            await self.call("Input.dispatchMouseEvent", type=kind, **place, button="left", clickCount=1)

    async def type(self, selector, text):
        """Waits until the field is shown, since a hidden one takes no focus."""
        takes_focus = "field => field && (field.focus(), field.select(), document.activeElement == field)"
        await self.until(f"({takes_focus})(document.querySelector({json.dumps(selector)}))")
        await self.call("Input.insertText", text=text)

    async def screenshot(self):
        await self.evaluate("new Promise(drawn => requestAnimationFrame(() => requestAnimationFrame(drawn)))")
        return base64.b64decode((await self.call("Page.captureScreenshot"))["data"])


def _texts(selector):
    return f"[...document.querySelectorAll({json.dumps(selector)})].map(element => element.textContent)"


@contextlib.asynccontextmanager
async def browser(folder):
    ours, theirs = socket.socketpair()
    with theirs:
        # Chromium reads orders from descriptor 3 and answers on 4.
        words = ["sh", "-c", 'exec "$@" 3<&0 4>&0 </dev/null', "sh", CHROMIUM, *FLAGS, f"--user-data-dir={folder}"]
        quiet = subprocess.DEVNULL
        process = subprocess.Popen(words, stdin=theirs, stdout=quiet, stderr=quiet, start_new_session=True)
    reader, writer = await asyncio.open_connection(sock=ours, limit=1 << 26)
    try:
        page = Page(reader, writer)
        await page.attach()
        yield page
    finally:
        writer.close()
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
