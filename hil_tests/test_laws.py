"""Each board's law, against the paper's equations, with no feeder."""

import pytest

GAIN = 2.0  # ε / q_max
SETTINGS = {"gain_ppm": 2_000_000, "margin_upu": 0}
ONE_COUNT = GAIN * 1e-4  # of error in q / q_max, for each step


@pytest.mark.parametrize("law", ["integral", "dual"])
@pytest.mark.parametrize(("v_pu", "edge_pu"), [(1.08, 1.05), (0.91, 0.95)])
def test_q_moves_against_the_violation_by_the_step_size(board, law, v_pu, edge_pu):
    board.begin(law=law, **SETTINGS)
    expected = -3 * GAIN * (v_pu**2 - edge_pu**2)
    assert board.step(v_pu, times=3).q_frac == pytest.approx(expected, abs=3 * ONE_COUNT)


def test_integral_keeps_its_q_inside_the_band(board):
    board.begin(law="integral", **SETTINGS)
    reached = board.step(1.08).q_frac
    assert board.step(1.0, times=3).q_frac == reached < 0


@pytest.mark.parametrize("v_pu", [1.08, 0.92])
def test_dual_s_multipliers_never_go_negative(board, v_pu):
    board.begin(law="dual", **SETTINGS)
    first = board.step(v_pu).q_frac
    # Time in band must return q to zero, stop there, and store up no credit.
    assert [board.step(1.01).q_frac for _ in range(4)] == [0, 0, 0, 0]
    assert board.step(v_pu).q_frac == first != 0


@pytest.mark.parametrize(("v_pu", "q_frac"), [(0.95, 0.5), (1.0, 0), (1.09, -1)])
def test_droop_reaches_90_percent_of_the_category_b_curve_in_5_s(board, v_pu, q_frac):
    board.begin(law="droop", period_ms=1000)
    assert board.step(v_pu, times=5).q_frac == pytest.approx(0.9 * q_frac, abs=1e-3)
