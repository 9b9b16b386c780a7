"""What happened during a run, on its way to the record, the summary and the user."""

from collections import deque
from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeVar

_T = TypeVar("_T")
INCIDENT_KINDS = (
    *("fault", "fault_end", "inverter", "state", "reset", "restarted", "died"),
    *("port_lost", "port_back", "lost", "back", "joined", "stopped"),
)
Logged = int | Literal["begin", "gap"]


class Incident(NamedTuple):
    """A fault, a reset, an outage, or a board's change of state."""

    step: int
    time_s: float
    bus: str | None
    kind: str
    text: str


class Sample(NamedTuple):
    """One step of one board's law, as on the wire: enough to replay it.

    In place of counts, "begin" marks a fresh session, and "gap" a point after which the board's
    state cannot be reproduced until the next one.
    """

    step: int
    board: int
    counts: Logged
    state: str
    q: int


class Journal:
    """Queues that any thread may add to, and the run's loop drains."""

    def __init__(self) -> None:
        self.step = 0  # the step under way
        self.time_s = 0.0
        self.incidents: deque[Incident] = deque(maxlen=100_000)  # bounded, in case nobody drains
        self.samples: deque[Sample] = deque(maxlen=100_000)

    def report(self, bus: str | None, kind: str, text: str) -> None:
        self.incidents.append(Incident(self.step, self.time_s, bus, kind, text))


def drain(queue: deque[_T]) -> Iterator[_T]:
    """Take everything out of a queue, oldest first."""
    while queue:
        yield queue.popleft()
