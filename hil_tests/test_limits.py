"""q never passes q_max, and nothing winds up behind the limit."""

import pytest


@pytest.mark.parametrize("law", ["integral", "dual", "droop"])
@pytest.mark.parametrize(("v_pu", "limit"), [(1.2, -1), (0.8, 1)])
def test_q_stops_at_its_limit_and_leaves_it_at_once(board, law, v_pu, limit):
    board.begin(law=law, gain_ppm=1_000_000, droop_response_ms=0)
    trace = [board.step(v_pu).q_frac for _ in range(10)]
    assert max(map(abs, trace)) == 1
    assert trace[-1] == limit
    assert board.step(2 - v_pu).q_frac * limit < 0.8


def test_the_slew_limit_paces_q(board):
    board.begin(law="dual", gain_ppm=10_000_000, period_ms=500, slew_ppm_s=200_000)
    assert [board.step(1.2).q_frac for _ in range(3)] == pytest.approx([-0.1, -0.2, -0.3], abs=1e-4)


@pytest.mark.parametrize("law", ["integral", "dual"])
def test_the_feeder_recovers_promptly_from_a_swell_that_saturates_every_inverter(rig, law):
    swell = "event = [{at_s = 5, source_pu = 1.2}, {at_s = 25, source_pu = 0.9}]"
    run = rig.run("case1", swell, law=law, step=5, steps=30)
    for bus, q_max_mvar in run.summary.q_max_mvar.items():
        assert run.q_mvar(bus).min() == run.q_mvar(bus)[25] == -q_max_mvar
        assert run.q_mvar(bus)[26] > -q_max_mvar


def test_an_inverter_left_at_its_limit_is_named(rig):
    summary = rig.run("case2", "load.by_bus.19 = 12.0", law="dual", step=5).summary
    assert summary.saturated_buses == ["19"]
    assert "19" in summary.out_of_band_buses
