"""The quadratic programme that Algorithm 2 solves: min ½ qᵀXq with Xq + v_par in the band."""

import daqp
import numpy as np

from voltloop.grid import Matrix, Vector


def cost(x: Matrix, q_mvar: Vector) -> float:
    """Return ½ qᵀXq."""
    return float(q_mvar @ x @ q_mvar) / 2


def optimal_q(
    x: Matrix, v_par_sq: Vector, band_pu: tuple[float, float], q_max_mvar: Vector | None = None
) -> Vector | None:
    """Return the optimum in Mvar, or None if no q (within any limits given) reaches the band."""
    # Scale q so that the solver's tolerances mean the same at 400 V and at 33 kV.
    unit_mvar = 1 / float(np.abs(x).max())
    scaled = np.ascontiguousarray(x * unit_mvar)
    # The small ridge settles the split between inverters with no reactance between them.
    hessian = (scaled + scaled.T) / 2 + 1e-10 * np.eye(len(x))
    lower, upper = band_pu[0] ** 2 - v_par_sq, band_pu[1] ** 2 - v_par_sq
    if q_max_mvar is not None:  # daqp reads leading extra bounds as bounds on the variables
        lower = np.concatenate([-q_max_mvar / unit_mvar, lower])
        upper = np.concatenate([q_max_mvar / unit_mvar, upper])
    sense = np.zeros(len(upper), dtype=np.intc)
    q, _, status, _ = daqp.solve(
        hessian, np.zeros(len(x)), scaled, upper, lower, sense, primal_tol=1e-9
    )
    return np.array(q) * unit_mvar if status > 0 else None
