"""The step sizes below which the paper proves convergence, in Mvar per p.u.²."""

from typing import Literal

import numpy as np

from voltloop.grid import Matrix
from voltloop.theory.timing import Timing

SteppedLaw = Literal["integral", "dual"]
STEPPED_LAWS: tuple[SteppedLaw, ...] = ("integral", "dual")

# The bounds are strict, and rest on the linear model; an AC feeder is more sensitive where its
# voltage is low. Both synchronous defaults keep ε·σ_max(X) below 1, where neither law overshoots.
_SYNCHRONOUS_SHARE = {"integral": 0.45, "dual": 0.9}
_DELAYED_SHARE = 0.9


def proven_step(law: SteppedLaw, x: Matrix, timing: Timing) -> float:
    """Return the bound on ε for X among the controlled buses.

    integral             2 / (σ_max + 2‖X‖_F·T_d)
    dual, synchronous    1 / σ_max
    dual                 1 / (σ_max + 2‖X‖_F·(2·T_d + T_a))
    """
    sigma_max, frobenius = float(np.linalg.norm(x, 2)), float(np.linalg.norm(x))
    if law == "integral":
        return 2 / (sigma_max + 2 * frobenius * timing.max_delay)
    if timing.synchronous:
        return 1 / sigma_max
    return 1 / (sigma_max + 2 * frobenius * (2 * timing.max_delay + timing.max_interval))


def caveats(x: Matrix) -> list[str]:
    """Say which of the paper's assumptions about X this feeder breaks."""
    if np.abs(x - x.T).max() > 0.01 * np.abs(x).max():  # beyond the error of a perturbation
        return ["X is not symmetric, so on this feeder the paper's bounds are a guide, not a proof"]
    return []


def safe_step(law: SteppedLaw, x: Matrix, timing: Timing) -> float:
    """Return the default ε: inside the proven bound, to three figures."""
    undelayed = timing.synchronous or (law == "integral" and timing.max_delay == 0)
    share = _SYNCHRONOUS_SHARE[law] if undelayed else _DELAYED_SHARE
    return float(f"{share * proven_step(law, x, timing):.3g}")
