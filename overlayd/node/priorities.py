"""How a priority is written in a fragment's flags and in the messages about a stream, and what it is counted under."""

from typing import Final

from overlayd.node.api import PRIORITIES, Priority
from overlayd.wire.errors import WireError
from overlayd.wire.packets import BULK, URGENT

FLAG: Final[dict[Priority, int]] = {"urgent": URGENT, "normal": 0, "bulk": BULK}
_BY_FLAG: Final = {flag: priority for priority, flag in FLAG.items()}

PUBLISHED: Final = {priority: f"events_published_{priority}" for priority in PRIORITIES}
DELIVERED: Final = {priority: f"events_delivered_{priority}" for priority in PRIORITIES}
MISSED: Final = {priority: f"events_missed_{priority}" for priority in PRIORITIES}
REPAIRED: Final = {priority: f"fragments_repaired_{priority}" for priority in PRIORITIES}


def priority_of(flags: int) -> Priority:
    priority = _BY_FLAG.get(flags & (URGENT | BULK))
    if priority is None:
        raise WireError("a batch is both urgent and bulk")
    return priority
