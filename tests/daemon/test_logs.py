import logging

from overlayd.daemon.logs import BURST_LINES, SECONDS_PER_LINE, RateLimit
from overlayd.text import printable


def record(kind):
    return logging.makeLogRecord({"msg": "100% wrong", "levelno": logging.WARNING, "kind": kind})


def test_a_flood_is_cut_short_and_counted_without_silencing_other_kinds():
    now = 0.0
    limit = RateLimit(lambda: now)
    assert sum(limit.filter(record("flood")) for _ in range(BURST_LINES + 90)) == BURST_LINES
    assert limit.filter(record("other"))
    now += SECONDS_PER_LINE
    assert limit.filter(later := record("flood"))
    assert later.getMessage() == "100% wrong (and 90 more like it)"
    assert not limit.filter(record("flood"))


def test_text_cannot_forge_a_line_or_drive_a_terminal():
    assert printable("São 東京\n\x1b[2J\u202e\udcff") == r"São 東京\n\x1b[2J\u202e\xff"
