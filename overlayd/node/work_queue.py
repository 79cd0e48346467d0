"""The one way to do long work without holding up datagrams: as a generator, a slice for each turn of the node."""

from collections import deque
from collections.abc import Iterator

from overlayd.node.context import Context

Job = Iterator[None]  # yields after each millisecond or so of work

MAX_JOBS_PER_TURN = 16  # of those that end without yielding


class WorkQueue:
    """Runs jobs in the order in which they were added, or with `take_turns`, a slice of each in turn."""

    def __init__(self, context: Context, name: str, *, take_turns: bool = False) -> None:
        self._context = context
        self._take_turns = take_turns
        self._jobs: deque[Job] = deque()
        self._timer = context.timer(name, self.run_slice)

    @property
    def is_busy(self) -> bool:
        return bool(self._jobs)

    def add(self, job: Job) -> None:
        self._jobs.append(job)
        self._timer.by(self._context.now_us)

    def run_slice(self) -> None:
        """The timer calls this. A caller that would rather not wait for the next turn may too."""
        jobs = self._jobs
        try:
            for _ in range(MAX_JOBS_PER_TURN):
                if not jobs:
                    break
                if next(jobs[0], True) is None:
                    jobs.rotate(-self._take_turns)
                    break
                jobs.popleft()
        finally:  # a job that raises has ended, and the others go on
            if jobs:
                self._timer.by(self._context.now_us)
            else:
                self._timer.cancel()
