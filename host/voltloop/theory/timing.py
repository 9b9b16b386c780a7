"""The paper's asynchrony: when each board updates, and how old its data is then."""

import random
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class Timing:
    """The bounds of the paper's Assumptions 1 and 2, in steps."""

    max_interval: int = 1  # T_a
    max_delay: int = 0  # T_d

    @property
    def synchronous(self) -> bool:
        return self.max_interval == 1 and self.max_delay == 0


class Update(NamedTuple):
    """One board's turn at one step."""

    board: int
    measurement_delay: int  # τ
    actuation_delay: int  # τ', which only Algorithm 2 has


class Schedule:
    """Gaps uniform on 1..T_a, and each update's two delays uniform on 0..T_d.

    Each board draws from its own stream, so a seed gives a bus the same timing whatever the other
    boards and the law. A board in `fixed_intervals` updates at that interval instead.
    """

    def __init__(
        self,
        sites: Sequence[str],
        timing: Timing,
        seed: int,
        fixed_intervals: dict[int, int] | None = None,
    ) -> None:
        self._timing = timing
        self._fixed = fixed_intervals or {}
        # `random()` is the one method whose stream Python promises to keep.
        self._draws = [random.Random(f"timing {seed} {site}").random for site in sites]
        self._next = [self._gap(board) for board in range(len(sites))]
        self._everyone = [Update(board, 0, 0) for board in range(len(sites))]

    def due(self, step: int) -> list[Update]:
        """Return the updates of a step. Call it for steps 1, 2, 3 and so on."""
        if self._timing.synchronous and not self._fixed:
            return self._everyone
        updates = []
        choices = self._timing.max_delay + 1
        for board, due_at in enumerate(self._next):
            if due_at == step:
                draw = self._draws[board]
                updates.append(Update(board, int(draw() * choices), int(draw() * choices)))
                self._next[board] += self._gap(board)
        return updates

    def _gap(self, board: int) -> int:
        return self._fixed.get(board) or 1 + int(self._draws[board]() * self._timing.max_interval)
