"""The loop reaches the band, and `dual` reaches it at the least cost.

Expected values are floating-point results for the SCE 56-bus feeder, from an independent model.
"""

import pytest

BUSES = ("19", "21", "30", "45", "53")
PAPER_STEP = {"integral": 8, "dual": 5}
Q_MVAR = {
    ("case1", "linear", "integral"): (0, 0, -0.2133, -0.5958, -0.4418),
    ("case1", "linear", "dual"): (0, 0, 0, -1.1138, 0),
    ("case1", "ac", "integral"): (0, 0, -0.0744, -0.4736, -0.2844),
    ("case1", "ac", "dual"): (0, 0, 0, -0.7639, 0),
    ("case2", "linear", "integral"): (0.4005, 0, -0.0483, -0.5789, -0.2971),
    ("case2", "linear", "dual"): (0.3910, 0, 0, -0.8647, 0),
    ("case2", "ac", "integral"): (0.5479, 0, 0, -0.3969, -0.1146),
    ("case2", "ac", "dual"): (0.5452, 0, 0, -0.4944, 0),
    ("peak", "ac", "integral"): (0, 0, 0.0199, 0.1788, 0.2685),
    ("peak", "ac", "dual"): (0, 0, 0, 0.0113, 0.4122),
}
UNCONTROLLED_PU = {
    ("case1", "linear"): (1.0323, 1.0276, 1.0626, 1.0808, 1.0760),
    ("case1", "ac"): (1.0288, 1.0233, 1.0544, 1.0714, 1.0668),
    ("case2", "linear"): (0.9413, 1.0149, 1.0529, 1.0721, 1.0675),
    ("case2", "ac"): (0.9346, 1.0095, 1.0432, 1.0612, 1.0568),
    ("peak", "ac"): (0.9665, 0.9769, 0.9487, 0.9382, 0.9351),
}


def at_buses(values):
    return [values[bus] for bus in BUSES]


@pytest.mark.parametrize(("scenario", "model", "law"), Q_MVAR)
def test_every_controlled_bus_reaches_the_band_with_the_reference_q(rig, scenario, model, law):
    summary = rig.run(scenario, law=law, model=model, step=PAPER_STEP[law]).summary
    assert at_buses(summary.v_before_pu) == pytest.approx(
        UNCONTROLLED_PU[scenario, model], abs=2e-4
    )
    assert at_buses(summary.q_mvar) == pytest.approx(Q_MVAR[scenario, model, law], abs=0.01)
    assert all(0.9498 <= v_pu <= 1.0502 for v_pu in at_buses(summary.v_pu))
    assert summary.settled_step is not None


def test_dual_reaches_the_optimum_and_integral_pays_more(rig):
    dual = rig.run("case2", law="dual", model="linear", step=5).summary
    integral = rig.run("case2", law="integral", model="linear", step=8).summary
    assert (dual.cost, dual.optimal_cost) == pytest.approx((0.02347, 0.02347), rel=0.005)
    assert integral.cost == pytest.approx(0.02450, rel=0.005)


def test_droop_stalls_outside_the_band_with_vars_to_spare(rig):
    summary = rig.run("case2", law="droop").summary
    assert summary.v_pu["19"] == pytest.approx(0.9422, abs=2e-4)
    assert summary.q_mvar["19"] == pytest.approx(0.378, abs=0.01)
    assert not summary.in_band


def test_the_verdict_covers_buses_without_an_inverter(rig):
    summary = rig.run("peak", law="dual", step=5).summary
    assert summary.v_pu["37"] == pytest.approx(0.9458, abs=2e-4)
    assert "37" in summary.out_of_band_buses
    assert not summary.passed


@pytest.mark.parametrize("law", PAPER_STEP)
@pytest.mark.parametrize("scenario", ["case1", "case2"])
def test_the_paper_s_gaps_and_delays_do_not_stop_the_laws(rig, scenario, law):
    run = rig.run(scenario, law=law, step=PAPER_STEP[law], max_interval=25, max_delay=15, seed=1)
    assert run.summary.passed
    if law == "dual":
        assert at_buses(run.summary.q_mvar) == pytest.approx(Q_MVAR[scenario, "ac", law], abs=0.01)


def test_dual_gives_its_vars_back_when_the_sun_goes(rig):
    run = rig.run("case1", 'event = [{at_s = 20, ramp_s = 10, bus = "45", pv_mw = 0}]', step=5)
    assert run.q_mvar("45")[20] < -0.4
    assert at_buses(run.summary.q_mvar) == [0] * 5


def test_a_step_size_that_is_too_large_is_named_as_hunting(rig):
    summary = rig.run("case1", law="dual", step=60, steps=21).summary
    assert "45" in summary.hunting_buses
    assert summary.settled_step is None
    assert not summary.passed


def test_free_running_boards_on_different_clocks_reach_the_band(rig):
    changes = """
        period_s = 0.02
        margin_pu = 0.003
        safety.stale_s = 60
        inverter = [
            {bus = "19", q_max_mvar = 0.6, period_s = 0.1},
            {bus = "21", q_max_mvar = 0.6},
            {bus = "30", q_max_mvar = 0.6, period_s = 0.03},
            {bus = "45", q_max_mvar = 2.2, period_s = 0.04},
            {bus = "53", q_max_mvar = 0.6, period_s = 0.06},
        ]
    """
    summary = rig.run("case1", changes, law="integral", step=4, realtime=True).summary
    assert summary.in_band
    assert summary.realtime["max_interval"] >= 3
