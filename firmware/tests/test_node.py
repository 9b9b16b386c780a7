"""Sessions, the board's own clock, the slew limit, and what reaches the output."""

from itertools import pairwise

import pytest

from node_support import Wire, counts_for, make_settings
from voltnode.controller import STATES, Controller
from voltnode.fixed import LEVEL_FULL

STORED = make_settings(law="integral", period_ms=100, gain_ppm=1_000_000)


def regulate(wire, v_pu, periods):
    for _ in range(periods):
        wire.sample(v_pu, "V")
        wire.node.advance(100)


@pytest.mark.parametrize(
    ("stored", "state", "reason"),
    [(None, "unconfigured", "no settings"), (ValueError("wrong checksum"), "damaged", "checksum")],
)
def test_without_usable_settings_the_board_rests_at_zero_and_says_why(stored, state, reason):
    wire = Wire(stored)
    wire.node.advance(10_000)
    assert wire.board.output == (0, False)
    assert STATES[int(wire.ask("T")[1][0])] == state
    assert reason in wire.ask("G", "reason")[1]


def test_a_session_leaves_the_output_and_the_stored_settings_alone():
    wire = Wire(dict(STORED))
    regulate(wire, 1.1, 20)
    assert wire.board.output == (-LEVEL_FULL, True)
    wire.begin(law="dual")
    wire.sample(0.8)
    assert wire.node.controller.q > 0
    assert wire.board.output == (0, False)
    wire.ask("E")
    assert wire.board.stored == wire.node.settings == STORED


def test_a_session_drives_the_output_when_asked_and_lets_go_when_the_rig_falls_silent():
    wire = Wire()
    wire.begin(drives=1, lease_ms=500, law="dual", gain_ppm=10**9)
    wire.sample(0.8)
    wire.node.advance(499)
    assert wire.board.output == (LEVEL_FULL, True)
    wire.node.advance(1)
    assert wire.board.output == (0, False)


def test_a_rig_s_samples_never_reach_the_stored_controller_after_a_reset():
    wire = Wire(dict(STORED))
    assert wire.sample(0.8, "S")[0] == wire.sample(0.8, "O")[0] == "!"
    wire.node.advance(100)
    assert wire.board.output == (0, False)


def test_the_clock_keeps_its_phase_skips_missed_periods_and_uses_a_sample_once():
    wire = Wire(dict(STORED))
    wire.node.advance(0)
    wire.sample(1.06, "V")
    wire.node.advance(350)
    assert (wire.node.controller.updates, wire.node.wait_ms()) == (1, 50)
    wire.node.advance(50)
    assert wire.node.controller.updates == 1


def test_storing_a_new_gain_does_not_move_the_output():
    wire = Wire(dict(STORED))
    regulate(wire, 1.1, 3)
    before, _ = wire.board.output
    wire.ask("P", "gain_ppm=25000")
    assert wire.ask("W", "1") == ("w", "")
    assert wire.board.output[0] == pytest.approx(before, abs=3)
    assert wire.board.stored == STORED | {"gain_ppm": 25000}


@pytest.mark.parametrize("law", ["integral", "dual", "droop"])
def test_the_slew_limit_holds_both_ways_and_winds_nothing_up(law):
    values = make_settings(law=law, gain_ppm=50_000_000, droop_response_ms=0, slew_ppm_s=100_000)
    controller, trace = Controller(values), [0]
    for v_pu in [1.2] * 12 + [0.8] * 22:
        controller.update(counts_for(v_pu), 1000)
        trace.append(controller.q / controller.law.full)
    assert max(abs(b - a) for a, b in pairwise(trace)) <= 0.1
    assert (trace[12], trace[-1]) == (-1, 1)
    assert trace[13] == pytest.approx(-0.9, abs=1e-3)
