"""Every state in which a board stops following its law has a name, and ends at zero vars."""

import pytest

TIMERS = {"period_ms": 1000, "stale_ms": 2000, "hold_ms": 2000, "ramp_ms": 4000}
# A file of that name stands in for the stored settings, which are not touched.
OTHER_SETTINGS_FILE = "import voltnode.board\nvoltnode.board.SETTINGS_PATH = '{}'"


def test_a_board_waits_at_zero_for_its_first_voltage(board):
    board.begin(law="dual")
    assert board.read() == ("waiting", 0)


@pytest.mark.parametrize("law", ["integral", "dual", "droop"])
def test_a_stale_voltage_holds_q_and_then_ramps_it_to_zero(board, law):
    board.begin(law=law, **TIMERS)
    held = board.step(1.08, times=3).q_frac
    states, trace = zip(*(board.step(None) for _ in range(9)), strict=True)
    assert states == ("running", *["stale"] * 8)
    shares = [1, 1, 1, 1, 0.75, 0.5, 0.25, 0, 0]
    assert trace == pytest.approx([held * share for share in shares], abs=1e-4)


@pytest.mark.parametrize(
    "v_pu", [0.0, 0.3, 1.45, 1.5], ids=["low rail", "low", "high", "high rail"]
)
def test_an_implausible_voltage_is_never_acted_on(board, v_pu):
    board.begin(law="dual", **TIMERS)
    held = board.step(1.08, times=3).q_frac
    assert board.step(v_pu, times=3) == ("implausible", held)
    assert board.step(v_pu, times=4) == ("implausible", 0)


@pytest.mark.parametrize("law", ["integral", "dual"])
def test_control_resumes_without_a_jump(board, law):
    board.begin(law=law, **TIMERS)
    one_step = board.step(1.08).q_frac
    board.step(1.08, times=5)
    halfway = board.step(None, times=6).q_frac
    assert halfway == pytest.approx(3 * one_step, abs=1e-4)
    assert board.step(1.08) == ("running", pytest.approx(halfway + one_step))


def test_on_its_own_clock_a_board_that_hears_no_voltage_goes_to_zero_and_recovers(board):
    timers = {"period_ms": 20, "stale_ms": 100, "hold_ms": 40, "ramp_ms": 100}
    board.begin(realtime=True, law="dual", gain_ppm=100_000_000, **timers)
    board.wait_for("running", -1, v_pu=1.1)
    board.wait_for("stale", 0)
    board.wait_for("running", 1, v_pu=0.9)


def test_a_session_and_a_reset_leave_the_stored_settings_alone(board):
    stored = board.settings()
    board.begin(law="droop", period_ms=123, band_low_upu=900_000)
    board.end()
    assert board.get("period_ms") == str(stored["period_ms"])
    board.reset()
    assert board.settings() == stored


def test_without_settings_a_board_rests_at_zero_and_says_why(board):
    board.boot_with(OTHER_SETTINGS_FILE.format("no-such-file"))
    assert board.read() == ("unconfigured", 0)
    assert "no settings" in board.get("reason")


def test_with_damaged_settings_a_board_rests_at_zero_and_says_why(board):
    board.boot_with(OTHER_SETTINGS_FILE.format("main.py"))
    assert board.read() == ("damaged", 0)
    assert "not a settings file" in board.get("reason")


def test_an_exception_leaves_a_board_at_zero_and_able_to_say_why(board):
    board.boot_with("import voltnode.laws\nvoltnode.laws.Integral.step = lambda *_: 1 // 0")
    board.begin(realtime=True, law="integral", period_ms=200)
    board.step(1.08)
    board.wait_for("crashed", 0)
    assert "ZeroDivisionError" in board.get("reason")
