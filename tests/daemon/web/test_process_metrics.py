import builtins
import io

import pytest
from prometheus_client import ProcessCollector

from overlayd.daemon.web.process_metrics import ProcessFigures


def figures(collector):
    return {sample.name: sample.value for family in collector.collect() for sample in family.samples}


def test_the_figures_are_the_standard_ones_even_where_only_proc_self_can_be_read(monkeypatch):
    standard, real_open = figures(ProcessCollector(registry=None)), io.open

    def confined_open(path, *arguments, **options):
        if str(path).startswith("/proc/") and not str(path).startswith("/proc/self/"):
            raise FileNotFoundError(path)
        return real_open(path, *arguments, **options)

    for module in builtins, io:
        monkeypatch.setattr(module, "open", confined_open)
    ours = figures(ProcessFigures())
    assert ours.pop("process_start_time_seconds") == pytest.approx(standard.pop("process_start_time_seconds"), abs=2)
    assert ours == pytest.approx(standard, rel=0.1, abs=2)
