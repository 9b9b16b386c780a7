"""The AC power flow of a radial circuit: a warm-started sweep, and Newton's method behind it."""

import math

import numpy as np

from voltloop.grid.circuit import Circuit
from voltloop.grid.network import Vector
from voltloop.grid.tree import Phasors, Sweep

_TOLERANCE_PU = 5e-10  # on the real and imaginary parts, which gives 1e-9 on the magnitude
_ROUNDING_PU = 1e-13
_MAX_SWEEPS = 100
_MAX_NEWTON_STEPS = 40


class AcSolver:
    """Solves V = V_source + Z I(V), starting from the last solution."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self._sweep = Sweep(circuit.tree, circuit.impedance)
        self._shunt = circuit.shunt if circuit.shunt.any() else None
        self.voltage: Phasors = circuit.source_pu.astype(complex)
        self._buffers = tuple(np.zeros_like(self.voltage) for _ in range(3))
        self._parts: Vector = self._buffers[0].view(np.float64)

    def solve(self, source: Phasors, injected: Phasors) -> bool:
        """Update `voltage` and return True, or keep it and return False if there is no solution."""
        with np.errstate(all="ignore"):
            if self._iterate(source, injected):
                return True
            voltage = _newton(self._circuit, source, injected)
        if voltage is not None:
            self.voltage = voltage
        return voltage is not None

    def _iterate(self, source: Phasors, injected: Phasors) -> bool:
        work, new, spare = self._buffers
        old, parts, shunt, rise = self.voltage, self._parts, self._shunt, self._sweep.rise
        last_change = last_rate = 0.0
        for sweeps in range(_MAX_SWEEPS):
            np.divide(injected, old, work)
            np.conjugate(work, work)
            if shunt is not None:
                np.subtract(work, np.multiply(shunt, old, new), work)
            rise(work, new)
            np.add(new, source, new)

            np.subtract(new, old, work)
            np.absolute(parts, parts)
            change = parts.item(parts.argmax())
            # The changes to come form a geometric series. Its ratio wavers, so take the worse of
            # the last two.
            rate = change / last_change if sweeps else 1.0
            bound = max(rate, last_rate)
            if change < _ROUNDING_PU or change * bound < _TOLERANCE_PU * (1 - bound):
                self._buffers, self.voltage = (work, spare, self.voltage), new
                return True
            if not change < 10:  # diverging, or not a number
                break
            old, new, spare = new, spare, new
            last_change, last_rate = change, rate
        return False


def _newton(circuit: Circuit, source: Phasors, injected: Phasors) -> Phasors | None:
    """Solve from a flat start, for where the sweep stalls: near collapse, or with large shunts."""
    voltage = source
    for _ in range(_MAX_NEWTON_STEPS):
        try:
            new, upper_branch = _newton_step(circuit, source, injected, voltage)
        except ZeroDivisionError:
            break
        change = np.abs(new - voltage).max()
        if change < _TOLERANCE_PU:
            return new if upper_branch else None
        if not math.isfinite(change):
            break
        voltage = new
    return None


def _newton_step(
    circuit: Circuit, source: Phasors, injected: Phasors, voltage: Phasors
) -> tuple[Phasors, bool]:
    """Solve the circuit linearised at `voltage`, by elimination from the leaves inwards.

    A subtree draws a·V + b·V* + c at its own voltage V, and V = e·U + f·U* + g of its parent's U.
    Also tell whether every pivot is positive, as on the upper half of the P-V curve.
    """
    parents, impedance = circuit.tree.parent.tolist(), circuit.impedance.tolist()
    a = circuit.shunt.tolist()
    b = np.conj(injected / voltage**2).tolist()
    c = np.conj(-2 * injected / voltage).tolist()
    from_parent, upper_branch = [], True
    for node in reversed(range(len(parents))):
        parent, z = parents[node], impedance[node]
        if parent < 0:
            continue
        direct, mirrored, drop = 1 + z * a[node], z * b[node], z * c[node]
        pivot = (direct * direct.conjugate() - mirrored * mirrored.conjugate()).real
        upper_branch &= pivot > 0
        e, f = direct.conjugate() / pivot, -mirrored / pivot
        g = -e * drop - f * drop.conjugate()
        a[parent] += a[node] * e + b[node] * f.conjugate()
        b[parent] += a[node] * f + b[node] * e.conjugate()
        c[parent] += a[node] * g + b[node] * g.conjugate() + c[node]
        from_parent.append((node, parent, e, f, g))
    new = source.tolist()
    for node, parent, e, f, g in reversed(from_parent):
        new[node] = e * new[parent] + f * new[parent].conjugate() + g
    return np.array(new, dtype=complex), upper_branch
