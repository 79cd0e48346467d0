"""The one reader of latency files, and the table that it makes. docs/latency-files.md lists the forms."""

from overlayd.lab.latency.overrides import Overrides, add_latency_flags
from overlayd.lab.latency.reader import read_latencies
from overlayd.lab.latency.table import LatencyError, LatencyTable

__all__ = ["LatencyError", "LatencyTable", "Overrides", "add_latency_flags", "read_latencies"]
