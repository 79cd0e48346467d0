"""What the words of a heading or a title say about the numbers below it."""

import re

from overlayd.lab.latency.values import RATE_UNIT, UNIT


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


SOURCE = _set("source src from origin")
DESTINATION = _set("destination dst dest to target")
DELAY = _set("rtt rtts latency latencies delay delays ping pings owd ms")
TYPICAL = _set("avg average mean median p50")
EXTREME = _set("min max p90 p95 p99")
UNIT_LABEL = _set("unit units")
DOWNWARD = _set("down download downlink downstream ingress rx")
# Tables of these look just like tables of delays.
LOOK_ALIKE = _set(
    "distance distances km kilometres kilometers miles loss % bandwidth throughput price prices cost costs"
)
_OTHER_TIMES = _set("mdev stddev stdev std jitter timestamp uptime")
NOT_A_DELAY = (
    _OTHER_TIMES
    | LOOK_ALIKE
    | DOWNWARD
    | _set("dist mi metres meters lost percent pct uplink upload speed capacity $ € £ usd eur hops ttl bytes size")
    | _set("lat lon lng latitude longitude population id count samples seq year")
)
# What a list of places says about each, besides its name.
ATTRIBUTE = _set("country continent state provider isp status date timezone")
AXES = {axis: axis for axis in ("lat", "lon", "x", "y", "z", "height")}
AXES |= {"latitude": "lat", "longitude": "lon", "lng": "lon", "long": "lon", "h": "height"}
KINDS = {
    "one-way": re.compile(r"(?<![a-z])(one[-_ ]?way|owd)(?![a-z])", re.IGNORECASE),
    "round-trip": re.compile(r"(?<![a-z])(round[-_ ]?trips?|rtts?|pings?)(?![a-z])", re.IGNORECASE),
}

_SUMMARY = re.compile(
    r"(avg|average|mean|median|min(imum)?|max(imum)?|sum|(grand )?total|notes?|comments?|remarks?)( \(.*\))?:?",
    re.IGNORECASE,
)
_CAPTION_UNIT = re.compile(rf"(?<![^\W_])(?<!['’/])(?<!\d )(?:{UNIT})(?![^\W_]|-)", re.IGNORECASE)
_ALSO_A_WORD = re.compile(r"[un]?s|secs?|seconds?", re.IGNORECASE)
_BEFORE_UNIT = re.compile(r"(^|[(\[_,]|\b(in|units?|rtt|ping|delay|latency|time)s? ?[:=]?) ?$", re.IGNORECASE)


def words_of(heading: str) -> set[str]:
    """In lower case, with `camelCase` and `snake_case` taken apart."""
    return set(re.findall(r"[^\W_]+|[%$€£]", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower()))


def is_summary(label: str) -> bool:
    return _SUMMARY.fullmatch(label) is not None


def is_other_quantity(heading: str) -> bool:
    """Whether a heading says that its numbers are no delays."""
    words = words_of(heading)
    if units_in(heading):  # such as "cost (ms)"
        return bool(words & _OTHER_TIMES)
    return bool(words & NOT_A_DELAY or RATE_UNIT.search(heading))


def speaks_of_delays(caption: str) -> bool:
    return bool(words_of(caption) & (DELAY | UNIT_LABEL)) or any(kind.search(caption) for kind in KINDS.values())


def is_uplink(heading: str) -> bool:
    words = words_of(heading)
    is_rate = "bandwidth" in words or "speed" in words or RATE_UNIT.search(heading)
    is_upward = words & {"uplink", "upload"} or (is_rate and words & {"up", "upstream", "egress", "tx"})
    return bool(is_upward) and not words & (DOWNWARD | DESTINATION | DELAY | {"price", "cost"})


def units_in(caption: str) -> set[str]:
    """Some spellings are also words or places ("tell us", "every second", "US"), and count only where a unit stands."""
    caption = re.sub(r"(?<=[a-z])([MUN]s)\b", lambda match: f"_{match[1].lower()}", caption)
    return {
        str(match.lastgroup)
        for match in _CAPTION_UNIT.finditer(caption)
        if not _ALSO_A_WORD.fullmatch(match[0])
        or (
            match[0] not in ("US", "NS", "S")
            and _BEFORE_UNIT.search(caption[max(0, match.start() - 20) : match.start()])
        )
    }
