"""The laws in floating point, to check the integer ones and to sweep many runs at once.

Arrays have the inverters on their last axis, and any axes before it are independent runs.
Where `active` is false, a board does not update.
"""

import numpy as np
from numpy.typing import NDArray

from voltloop.grid import Vector

Active = NDArray[np.bool_] | bool


class _BandLaw:
    def __init__(
        self, step: float | Vector, q_max_mvar: Vector, aim_pu: tuple[float, float]
    ) -> None:
        self._step = step
        self._q_max = q_max_mvar
        self._low, self._high = aim_pu[0] ** 2, aim_pu[1] ** 2


class FloatIntegral(_BandLaw):
    """Algorithm 1, with q limited."""

    q_mvar: Vector = np.zeros(1)

    def update(self, v_sq: Vector, active: Active = True) -> Vector:
        """Return q in Mvar."""
        violation = v_sq - np.clip(v_sq, self._low, self._high)
        moved = self.q_mvar - self._step * active * violation
        self.q_mvar = np.clip(moved, -self._q_max, self._q_max)
        return self.q_mvar


class FloatDual(_BandLaw):
    """Algorithm 2, with each λ limited to q_max."""

    lambda_low: Vector = np.zeros(1)
    lambda_high: Vector = np.zeros(1)

    def update(self, v_sq: Vector, active: Active = True) -> Vector:
        """Return λ̲ − λ̄ in Mvar: the q that is commanded, before any actuation delay."""
        step = self._step * active
        self.lambda_high = np.clip(self.lambda_high + step * (v_sq - self._high), 0, self._q_max)
        self.lambda_low = np.clip(self.lambda_low + step * (self._low - v_sq), 0, self._q_max)
        return self.lambda_low - self.lambda_high


class FloatDroop:
    """A Volt/VAR curve behind a first-order lag that reaches 90 % in `response_s`."""

    q_mvar: Vector = np.zeros(1)

    def __init__(
        self,
        q_max_mvar: Vector,
        v_pu: list[float],
        q_frac: list[float],
        response_s: float,
        period_s: float,
    ) -> None:
        self._q_max = q_max_mvar
        self._curve = (v_pu, q_frac)
        self._alpha = 1 - 10 ** (-period_s / response_s) if response_s else 1.0

    def update(self, v_sq: Vector, active: Active = True) -> Vector:
        """Return q in Mvar."""
        target = self._q_max * np.interp(np.sqrt(v_sq), *self._curve)
        self.q_mvar = self.q_mvar + self._alpha * active * (target - self.q_mvar)
        return self.q_mvar
