"""The standard `process_` metrics, from /proc/self alone.

prometheus_client's own collector gives none where /proc/stat is hidden, as under systemd's `ProcSubset=pid`.
"""

import os
import resource
import time
from collections.abc import Iterator
from pathlib import Path

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

_SELF = Path("/proc/self")
# Places in /proc/self/stat, counted from the field after the command's name; see proc_pid_stat(5).
_START_TICKS, _VIRTUAL_BYTES, _RESIDENT_PAGES = 19, 20, 21


class ProcessFigures(Collector):
    """Processor time, memory and open files. A system without /proc gets only what it can tell."""

    def collect(self) -> Iterator[Metric]:
        yield CounterMetricFamily("process_cpu_seconds", "User and system processor time.", time.process_time())
        yield GaugeMetricFamily("process_max_fds", "Most open files.", resource.getrlimit(resource.RLIMIT_NOFILE)[0])
        try:
            stat = (_SELF / "stat").read_bytes().rpartition(b")")[2].split()
            open_files = sum(1 for _ in (_SELF / "fd").iterdir())
        except OSError:
            return
        booted_s = round(time.time() - time.clock_gettime(time.CLOCK_BOOTTIME))
        for name, value, text in (
            ("open_fds", open_files, "Open files."),
            ("virtual_memory_bytes", int(stat[_VIRTUAL_BYTES]), "Virtual memory."),
            ("resident_memory_bytes", int(stat[_RESIDENT_PAGES]) * resource.getpagesize(), "Resident memory."),
            (
                "start_time_seconds",
                booted_s + int(stat[_START_TICKS]) / os.sysconf("SC_CLK_TCK"),
                "Start, in Unix time.",
            ),
        ):
            yield GaugeMetricFamily(f"process_{name}", text, value)
