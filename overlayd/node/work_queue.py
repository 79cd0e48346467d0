"""The one way to do long work without holding up datagrams: as a generator, a slice for each turn of the node."""

from collections import deque
from collections.abc import Iterator

from overlayd.node.context import Context

Task = Iterator[None]  # yields after each millisecond or so of work

MAX_TASKS_PER_TURN = 16  # of those that end without yielding


class WorkQueue:
    """Runs tasks in the order in which they were added, or with `take_turns`, a slice of each in turn."""

    def __init__(self, context: Context, name: str, *, take_turns: bool = False) -> None:
        self._context = context
        self._take_turns = take_turns
        self._tasks: deque[Task] = deque()
        self._timer = context.timer(name, self.run_slice)

    @property
    def is_busy(self) -> bool:
        return bool(self._tasks)

    def add(self, task: Task) -> None:
        self._tasks.append(task)
        self._timer.by(self._context.now_us)

    def run_slice(self) -> None:
        """The timer calls this. A caller that would rather not wait for the next turn may too."""
        tasks = self._tasks
        try:
            for _ in range(MAX_TASKS_PER_TURN):
                if not tasks:
                    break
                if next(tasks[0], True) is None:
                    tasks.rotate(-self._take_turns)
                    break
                tasks.popleft()
        finally:  # a task that raises has ended, and the others go on
            if tasks:
                self._timer.by(self._context.now_us)
            else:
                self._timer.cancel()
