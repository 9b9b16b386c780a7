"""The paper's clock: every step waits for its boards, and the asynchrony is drawn from a seed.

With v(t) = f(q(t−1)), a board whose turn it is at step t gets v(t − τ). Under Algorithm 2 the
feeder then gets the λ̲ − λ̄ of step t − τ'. Between its turns a board's q stays as it is.
"""

from collections.abc import Sequence

from voltloop.errors import RigError
from voltloop.rig.history import History
from voltloop.rig.link import AtReplError, NoReplyError, SessionLostError, wait_for
from voltloop.rig.plan import Plan
from voltloop.rig.station import Station, why_reset
from voltloop.theory.timing import Schedule

_MAX_RESETS_IN_A_STEP = 3
_LEASE_CHECK_STEPS = 16


class Lockstep:
    """One seed gives one result, whatever the boards, the links and the machine's load."""

    def __init__(self, plan: Plan, stations: Sequence[Station]) -> None:
        self._stations = stations
        self._schedule = Schedule(
            plan.scenario.sites, plan.drawn_timing, plan.seed, plan.fixed_intervals
        )
        self._delays_actuation = plan.law == "dual" and plan.drawn_timing.max_delay > 0
        self._q = [0.0] * len(stations)
        self._commanded = History(plan.drawn_timing.max_delay, self._q.copy())
        self._joined_at = [0] * len(stations)
        self._step = 0

    def advance(self, step: int, voltages: History) -> list[float]:
        """Return q(step), given the voltages up to v(step)."""
        self._step = step
        stations = self._stations
        updates = [u for u in self._schedule.due(step) if stations[u.board].online]
        waiting = {}
        for board, delay, _ in updates:
            station = stations[board]
            counts = station.faults.sample(voltages.ago(delay + station.faults.delay_steps, board))
            if station.step_directly(counts):
                station.log(counts)
            else:
                station.send(counts)  # to every board, before waiting for any
                waiting[station] = counts
        if waiting:
            self._collect(waiting)
        if step % _LEASE_CHECK_STEPS == 0:
            self.idle()
        if self._delays_actuation:
            self._commanded.append([station.q_mvar for station in stations])
        for board, _, delay in updates:
            if not self._delays_actuation:
                self._q[board] = stations[board].q_mvar
            elif step - delay > self._joined_at[board]:
                self._q[board] = self._commanded.ago(delay, board)
            else:
                self._q[board] = 0.0
        return self._q.copy()

    def restart(self, station: Station, *, reset: bool = False) -> None:
        """Give a board a fresh session, after a reset if asked."""
        if reset:
            station.board.reset()
        station.join()
        self._q[station.index] = 0.0
        self._joined_at[station.index] = self._step

    def idle(self) -> None:
        """Keep the sessions of boards that have had no turn for a while."""
        for station in self._stations:
            if station.lease_is_due:
                try:
                    station.board.telemetry()
                except AtReplError:
                    pass  # its next sample will find that out, and restart it
                except NoReplyError as error:
                    raise station.failure(error) from None

    def _collect(self, waiting: dict[Station, int]) -> None:
        resets = dict.fromkeys(waiting, 0)
        pending = list(waiting)
        while pending:
            ready = wait_for([station.link for station in pending])
            for station in [station for station in pending if station.link in ready]:
                try:
                    if station.poll():
                        pending.remove(station)
                        station.log(waiting[station])
                except NoReplyError as error:
                    raise station.failure(error) from None
                except (SessionLostError, AtReplError) as error:
                    resets[station] += 1
                    if resets[station] > _MAX_RESETS_IN_A_STEP:
                        raise RigError(
                            f"bus {station.site}: {station.slot.name}: the board keeps resetting; "
                            "check its supply, and see `voltloop monitor` for a crash"
                        ) from None
                    station.note_reset(why_reset(error))
                    self.restart(station)
                    self._joined_at[station.index] -= 1  # this step's sample is its first
                    station.send(waiting[station])
