"""The closed loop: a plant, a board at each controlled bus, and a clock that joins them."""

import math
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from voltloop.errors import PowerFlowError
from voltloop.grid import Vector
from voltloop.rig.history import History
from voltloop.rig.journal import Journal
from voltloop.rig.lockstep import Lockstep
from voltloop.rig.plan import Plan, make_plan
from voltloop.rig.realtime import Realtime
from voltloop.rig.station import Station
from voltloop.scenario import Fault, LawName, Timeline
from voltloop.scenario.timeline import TIME_SLACK_S

_LIVE_DELAY_STEPS = 1000  # room for delays that are added while the loop runs
_LOST_BY_Q = (
    "the power flow has no solution under the inverters' new q, though it had one under their "
    "last; check the step size or the droop curve, the inverters' ratings and their sensors"
)


class Row(NamedTuple):
    """The feeder after `step` updates: the paper's q(step), and v(step + 1), which it causes."""

    step: int
    time_s: float
    q_mvar: Vector
    v_pu: Vector  # every bus; the same array as in the row before if nothing has changed
    site_v_pu: Vector  # as the inverters see it
    v_min_pu: float
    v_max_pu: float
    loss_kw: float
    disturbed: bool  # the conditions or the faults changed at this step


class Loop:
    """Use it in a `with`, and call `step` from one thread. `row` starts as the uncontrolled feeder.

    While it runs, `timeline.add` and each station's `faults` take new events and faults.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.journal = Journal()
        self.timeline = Timeline(plan.scenario)
        self.stations: list[Station] = []
        self._plant = plan.scenario.network.plant(plan.scenario.sites, plan.options.model)
        self._plant.set_conditions(self.timeline.conditions)
        self._solvable = False  # whether these conditions have had a solution, under some q
        self._q = [0.0] * len(plan.scenario.sites)
        self.row = self._solve(0, disturbed=True)
        self._voltages = History(
            plan.timing.max_delay + _LIVE_DELAY_STEPS, self.row.site_v_pu.tolist()
        )
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as cleanup:
            for index in range(len(self._q)):  # start every board before waiting for any
                self.stations.append(Station(self.plan, index, self.journal))
                cleanup.callback(self.stations[-1].leave)
            for station in self.stations:
                station.join()
                station.link.retries = 0  # asking a board that is still starting is no loss
                if station.board.restarted:
                    station.report("restarted", "the board was at the MicroPython prompt")
            self.clock: Lockstep | Realtime
            if self.plan.options.realtime:
                self.clock = Realtime(self.plan, self.stations)
                cleanup.callback(self.clock.close)
            else:
                self.clock = Lockstep(self.plan, self.stations)
            self._follow_scenario(0.0)
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    @property
    def busy(self) -> bool:
        """Whether the scenario has an event or a fault still to begin or end."""
        return self.timeline.busy or any(s.faults.next_change_s < math.inf for s in self.stations)

    def step(self) -> Row:
        """Let the boards answer the last row, move time on by one period, and solve the feeder."""
        step = self.journal.step = self.row.step + 1
        time_s = self.journal.time_s = step * self.plan.scenario.spec.period_s
        q = self.clock.advance(step, self._voltages)
        if changed := self.timeline.advance(time_s):
            self._plant.set_conditions(self.timeline.conditions)
            self._solvable = False
        if restarted := self._follow_scenario(time_s):
            q = [0.0 if s.status.state == "waiting" else q[s.index] for s in self.stations]
        if self.timeline.offline:
            q = [q[station.index] if station.online else 0.0 for station in self.stations]
        if changed or restarted or q != self._q:
            self._q = q
            self.row = self._solve(step, disturbed=changed or restarted)
        else:
            self.row = Row(step, time_s, *self.row[2:-1], False)
        self._voltages.append(self.row.site_v_pu.tolist())
        return self.row

    def switch_law(self, law: LawName) -> None:
        """Start every board afresh under another law, or the same one. Raises InputError."""
        self.plan = make_plan(self.plan.scenario, replace(self.plan.options, law=law, step=None))
        for station in self.stations:
            station.settings = self.plan.settings[station.index]
            self.clock.restart(station)

    def _follow_scenario(self, time_s: float) -> bool:
        """Apply drop-outs and faults that are due, and return whether there were any."""
        changed = False
        offline = self.timeline.offline
        for station in self.stations:
            if station.online == (station.site in offline):
                station.online = not station.online
                station.report("inverter", "back online" if station.online else "dropped out")
                self.clock.restart(station)
                changed = True
            if station.faults.next_change_s <= time_s + TIME_SLACK_S:
                began, ended = station.faults.advance(time_s)
                for fault in ended:
                    station.report("fault_end", fault.kind)
                for fault in began:
                    self._begin_fault(station, fault)
                changed = True
        return changed

    def _begin_fault(self, station: Station, fault: Fault) -> None:
        station.report("fault", fault.kind)
        if fault.kind == "reset":
            station.note_reset("the scenario reset the board")
            self.clock.restart(station, reset=True)

    def _solve(self, step: int, *, disturbed: bool) -> Row:
        scenario, q_mvar = self.plan.scenario, np.array(self._q)
        try:
            v_pu = self._plant.solve(q_mvar)
        except PowerFlowError as error:
            when = f"at step {step}" if step else "before any control"
            cause = _LOST_BY_Q if self._solvable else error
            raise PowerFlowError(f"{scenario.name}: {when}: {cause}") from None
        self._solvable = True
        return Row(
            step,
            step * scenario.spec.period_s,
            q_mvar,
            v_pu,
            scenario.at_sites(v_pu),
            float(v_pu.min()),
            float(v_pu.max()),
            self._plant.loss_kw(),
            disturbed,
        )
