"""Faults in the sensors, the links and the boards, each on every board at once."""

import numpy as np
import pytest

from voltnode import protocol

OPTIMUM_MVAR = -0.7639  # case1, bus 45


def run_with(rig, fault, more="", **options):
    return rig.run("case1", f"fault = [{{{fault}}}]\n{more}", step=5, **options)


def test_noise_leaves_dual_near_its_optimum_and_is_not_called_hunting(rig):
    run = run_with(rig, 'kind = "noise", sigma_pu = 0.0005', "margin_pu = 0.003", steps=100)
    assert run.summary.passed
    assert run.v_pu("45")[50:].mean() == pytest.approx(1.047, abs=5e-4)
    assert run.q_mvar("45")[50:].std() > 0


@pytest.mark.parametrize(
    ("fault", "v_pu"),
    [
        ('kind = "offset", offset_pu = -0.004', 1.054),
        ('kind = "gain", error_frac = 0.01', 1.05 / 1.01),
    ],
)
def test_a_sensor_s_error_moves_the_voltage_by_as_much(rig, fault, v_pu):
    assert run_with(rig, fault, steps=60).summary.v_pu["45"] == pytest.approx(v_pu, abs=2e-4)


def test_a_margin_covers_a_coarse_adc(rig):
    run = run_with(rig, 'kind = "coarse_adc", bits = 9', "margin_pu = 0.003", steps=60)
    assert run.summary.passed


def test_a_sensor_stuck_out_of_band_costs_no_more_than_the_limit_and_control_recovers(rig):
    run = run_with(rig, 'kind = "stuck", value_pu = 1.1, at_s = 5, for_s = 10')
    assert run.q_mvar("45").min() == -2.2
    assert run.summary.q_mvar["45"] == pytest.approx(OPTIMUM_MVAR, abs=0.01)


def test_a_dead_sensor_never_injects_vars(rig):
    run = run_with(rig, 'kind = "stuck", value_pu = 0.0, at_s = 10', steps=30)
    assert all(run.q_mvar(bus).max() <= 0 for bus in run.summary.q_mvar)
    assert set(run.summary.q_mvar.values()) == {0}
    assert {board["state"] for board in run.summary.boards.values()} == {"implausible"}


@pytest.mark.parametrize("kind", ["lost_frames", "corrupt_frames"])
def test_a_bad_link_costs_retries_and_changes_no_result(rig, kind):
    clean = rig.run("case1", step=5, steps=25)
    faulty = run_with(rig, f'kind = "{kind}", probability = 0.1', steps=25)
    assert all(
        np.array_equal(faulty.q_mvar(bus), clean.q_mvar(bus)) for bus in clean.summary.q_mvar
    )
    assert sum(board["retries"] for board in faulty.summary.boards.values()) > 0


def test_late_frames_slow_the_loop_and_do_not_stop_it(rig):
    run = rig.run("case1", 'fault = [{kind = "delayed_frames", delay_s = 2}]', law="integral")
    assert run.summary.passed
    first, second, third = np.diff(run.q_mvar("45"))[:3]  # all three answer the first voltage
    assert first == pytest.approx(second) == pytest.approx(third)


def test_a_cut_link_holds_q_then_ramps_it_to_zero_and_control_comes_back(rig):
    safety = "safety = {stale_s = 2, hold_s = 3, ramp_s = 4}"
    run = run_with(rig, 'kind = "link_cut", at_s = 10, for_s = 15', safety)
    q = run.q_mvar("45")
    assert set(q[10:16]) == {q[10]}
    assert q[16:20] == pytest.approx(q[10] * np.array([0.75, 0.5, 0.25, 0]), abs=1e-3)
    assert [event["text"] for event in run.events("state", "45")] == ["stale", "running"]
    assert run.summary.passed


def test_boards_that_reset_are_reported_and_bring_the_feeder_back(rig):
    run = run_with(rig, 'kind = "reset", at_s = 10')
    assert run.q_mvar("45")[9] < 0 == run.q_mvar("45")[10]
    assert {board["resets"] for board in run.summary.boards.values()} == {1}
    assert run.summary.passed


def test_the_neighbours_take_over_from_an_inverter_that_drops_out(rig):
    out = 'event = [{at_s = 10, bus = "45", inverter_online = false}]'
    summary = rig.run("case1", out, step=5).summary
    assert summary.q_mvar["45"] == 0
    assert summary.q_mvar["53"] < -0.4


def test_stray_bytes_and_half_a_frame_do_not_upset_a_board(board):
    board.begin(law="integral")
    q_frac = board.step(1.08).q_frac
    board.send_bytes(b"rst:0x1 \xff\x00\r\n#S7FFFFF0000\r\n#S01AB")
    assert board.step(1.08).q_frac == pytest.approx(2 * q_frac)


def test_a_repeated_request_steps_the_law_once(board):
    board.begin(law="integral")
    q_frac = board.step(1.125).q_frac
    frame = protocol.Writer()
    frame.begin(protocol.STEP, 0xF0)
    frame.put_text("C000")  # 1.125 p.u.
    frame.finish()
    board.send_bytes(3 * bytes(frame.buffer[: frame.size]))
    assert board.read().q_frac == pytest.approx(2 * q_frac)
