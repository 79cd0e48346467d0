"""A daemon as a process of its own: the loop, the log and the signals."""

import asyncio
import contextlib
import json
import resource
import signal
from collections.abc import Callable

import uvloop

from overlayd import __version__
from overlayd.daemon.config.flags import stray_variables
from overlayd.daemon.config.settings import Settings
from overlayd.daemon.garbage import REVIEW_S, Collector
from overlayd.daemon.logs import log_to_stderr, report, report_fault
from overlayd.daemon.nats import protocol
from overlayd.daemon.server import Daemon, SocketWrapper
from overlayd.errors import INTERPRETED, OverlaydError

SPARE_FILES = 512
HEAP_BLOCK_BYTES = 4 << 20
TRAFFIC_COUNTERS = "events_published", "events_delivered", "fragments_forwarded"


def serve(load: Callable[[], Settings], wrap_socket: SocketWrapper | None = None) -> int:
    """Runs a node until SIGTERM or SIGINT; a second one cuts the drain short. SIGHUP calls `load` again.

    Gives the exit code, which is 1 if events had to be given up.
    """
    settings = load()
    log_to_stderr(settings.log_level, settings.log_format == "json")
    for warning in stray_variables():
        report("warning", "settings", warning)
    _allow_files(settings.max_connections + SPARE_FILES)
    _keep_large_blocks_on_the_heap()
    daemon = Daemon(settings, wrap_socket)
    uvloop.run(_serve(daemon, load))
    return int(daemon.has_given_up)


async def _serve(daemon: Daemon, load: Callable[[], Settings]) -> None:
    loop = asyncio.get_running_loop()
    loop.set_exception_handler(lambda _, context: report_fault(context.get("exception"), context["message"]))
    signals: asyncio.Queue[int] = asyncio.Queue()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        loop.add_signal_handler(number, signals.put_nowait, number)
    await daemon.start()
    _announce(daemon)
    counters = daemon.node.context.counters
    collector = Collector(lambda: sum([counters[name] for name in TRAFFIC_COUNTERS]))
    loop.call_later(REVIEW_S, _review, collector)

    while await signals.get() == signal.SIGHUP:
        try:
            daemon.reload(load())
        except OverlaydError as error:
            report("error", "reload", f"kept the old settings: {error}")
    report("info", "stop", "leaving the mesh")
    stopping = asyncio.create_task(daemon.stop())
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stopping.cancel)
    with contextlib.suppress(asyncio.CancelledError):
        await stopping
    report("info", "stop", "stopped, and events were lost" if daemon.has_given_up else "stopped")


def _review(collector: Collector) -> None:
    asyncio.get_running_loop().call_later(REVIEW_S, _review, collector)
    collector.review()


def _announce(daemon: Daemon) -> None:
    ports = ", ".join(f"{name} {address}" for name, address in daemon.addresses.items() if address)
    keyless = "" if daemon.settings.keys else "; without a key the mesh stays on loopback"
    report("info", "start", f"overlayd {__version__} runs as {daemon.name}: {ports}{keyless}")
    if protocol.__file__.endswith(".py"):
        report("warning", "start", INTERPRETED)
    if daemon.settings.print_addresses:
        print(json.dumps({"name": daemon.name} | daemon.addresses), flush=True)


def _keep_large_blocks_on_the_heap() -> None:
    """glibc maps each large block afresh, at a page fault for every 4 kB of an event, until it has freed a larger one.

    See the dynamic mmap threshold in mallopt(3). This block is never touched, so it takes no memory.
    """
    bytes(HEAP_BLOCK_BYTES)


def _allow_files(wanted: int) -> None:
    allowed, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= allowed < wanted:
        with contextlib.suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted if most < 0 else min(wanted, most), most))
