"""The verdict on a run. Its fields are the keys of `voltloop run --json` and of summary.json."""

from dataclasses import asdict, dataclass
from itertools import compress
from typing import Any

import numpy as np

from voltloop.errors import VoltloopError
from voltloop.rig.loop import Loop
from voltloop.rig.motion import Motion
from voltloop.rig.realtime import Realtime
from voltloop.rig.scores import TOLERANCE_PU, Scores
from voltloop.rig.station import Station
from voltloop.theory.bounds import STEPPED_LAWS, caveats, proven_step
from voltloop.theory.optimum import cost, optimal_q

_NAMED_BUSES = 12


@dataclass(frozen=True, kw_only=True)
class Summary:
    """docs/running.md describes each field."""

    scenario: str
    law: str
    model: str
    steps: int
    period_s: float
    seed: int
    step: float | None
    proven_step: float | None
    max_interval: int
    max_delay: int
    passed: bool
    failures: list[str]
    warnings: list[str]
    in_band: bool
    band_pu: list[float]
    tolerance_pu: float
    settled_step: int | None
    hunting_buses: list[str]
    out_of_band_buses: list[str]
    saturated_buses: list[str]
    lost_buses: list[str]
    cost: float
    optimal_cost: float | None
    seconds_out_of_band: float
    worst_violation_pu: float
    overshoot_pu: float
    mvarh: float
    loss_kwh: float
    q_mvar: dict[str, float]
    q_max_mvar: dict[str, float]
    inverter_v_pu: dict[str, list[float]]  # before and after
    v_pu: dict[str, float]
    v_before_pu: dict[str, float]
    boards: dict[str, dict[str, Any]]
    realtime: dict[str, Any] | None

    @property
    def exit_status(self) -> int:
        """0 if the run passed, 3 if it ended without one of its boards, else 1."""
        return 0 if self.passed else 3 if self.lost_buses else 1

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def summarise(loop: Loop, scores: Scores, motion: Motion, *, cut_short: bool) -> Summary:
    """Judge a run that has ended."""
    plan, scenario, last = loop.plan, loop.plan.scenario, scores.last
    buses, sites = scenario.network.buses, scenario.sites
    hunting = motion.hunting()
    out_of_band = list(compress(buses, scores.outside(last.v_pu)))
    saturated = list(compress(sites, scores.at_limit(last.q_mvar)))
    lost = [station.site for station in loop.stations if station.absent_since and station.online]
    failures = _failures(loop, scores, out_of_band, hunting, lost)
    return Summary(
        scenario=scenario.name,
        law=plan.law,
        model=plan.options.model,
        steps=last.step,
        period_s=scenario.spec.period_s,
        seed=plan.seed,
        step=plan.step,
        proven_step=plan.proven_step,
        max_interval=plan.timing.max_interval,
        max_delay=plan.timing.max_delay,
        passed=not failures,
        failures=failures,
        warnings=_warnings(loop, scores, saturated, cut_short),
        in_band=not out_of_band,
        band_pu=scenario.spec.band_pu,
        tolerance_pu=TOLERANCE_PU,
        settled_step=None if hunting else scores.settled_step,
        hunting_buses=[site for site in sites if site in hunting],
        out_of_band_buses=out_of_band,
        saturated_buses=saturated,
        lost_buses=lost,
        cost=cost(scenario.x, last.q_mvar),
        optimal_cost=_optimal_cost(loop),
        seconds_out_of_band=scores.seconds_out_of_band,
        worst_violation_pu=scores.worst_violation_pu,
        overshoot_pu=scores.overshoot_pu,
        mvarh=scores.mvarh,
        loss_kwh=scores.loss_kwh,
        q_mvar=dict(zip(sites, last.q_mvar.tolist(), strict=True)),
        q_max_mvar=dict(zip(sites, scenario.q_max_mvar.tolist(), strict=True)),
        inverter_v_pu={
            site: [float(scores.first.site_v_pu[i]), float(last.site_v_pu[i])]
            for i, site in enumerate(sites)
        },
        v_pu=dict(zip(buses, last.v_pu.tolist(), strict=True)),
        v_before_pu=dict(zip(buses, scores.first.v_pu.tolist(), strict=True)),
        boards={station.site: describe_board(station) for station in loop.stations},
        realtime=_realtime(loop, scores),
    )


def describe_board(station: Station) -> dict[str, Any]:
    """Return who a board is, and how its link has done."""
    identity = station.identity
    return {
        "runtime": identity.runtime,
        "port": station.slot.name,
        "firmware": identity.firmware,
        "board_id": identity.board_id,
        "state": station.status.state,
        "retries": station.link.retries,
        "resets": station.resets,
        "round_trip_ms": station.round_trips.percentiles_ms(),
    }


def name_buses(buses: list[str]) -> str:
    """Return "bus 3" or "buses 3, 4", with only the first of a long list."""
    more = f" and {len(buses) - _NAMED_BUSES} more" if len(buses) > _NAMED_BUSES else ""
    return ("bus " if len(buses) == 1 else "buses ") + ", ".join(buses[:_NAMED_BUSES]) + more


def _failures(
    loop: Loop, scores: Scores, out_of_band: list[str], hunting: dict[str, float], lost: list[str]
) -> list[str]:
    scenario, v_pu = loop.plan.scenario, scores.last.v_pu
    expect = scenario.spec.expect
    failures = []
    if lost:
        failures.append(f"the run ended without the board at {name_buses(lost)}")
    if out_of_band:
        worst = int(np.abs(v_pu - sum(scenario.spec.band_pu) / 2).argmax())
        failures.append(
            f"out of band: {name_buses(out_of_band)}; the worst is bus "
            f"{scenario.network.buses[worst]} at {v_pu[worst]:.4f} p.u."
        )
    if hunting and expect.no_hunting:
        failures.append(
            f"hunting at {name_buses(list(hunting))}: q swings the voltage by "
            f"{max(hunting.values()):.4f} p.u. and does not settle; "
            + ("use a smaller step size" if loop.plan.step else "use a flatter or slower curve")
        )
    if (by_s := expect.in_band_by_s) is not None:
        step = scores.in_band_step
        if step is None or step * scenario.spec.period_s > by_s + 1e-9:
            then = "never" if step is None else f"only from {step * scenario.spec.period_s:g} s"
            failures.append(f"expect.in_band_by_s is {by_s:g}, but all stayed in band {then}")
    for key, found in (
        ("max_overshoot_pu", scores.overshoot_pu),
        ("max_violation_pu", scores.worst_violation_pu),
    ):
        if (limit := getattr(expect, key)) is not None and found > limit:
            failures.append(f"expect.{key} is {limit:g}, but the run reached {found:.4f}")
    return failures


def _warnings(loop: Loop, scores: Scores, saturated: list[str], cut_short: bool) -> list[str]:
    plan, last = loop.plan, scores.last
    warnings = plan.cautions
    if saturated:
        warnings.append(
            f"at its limit: the inverter at {name_buses(saturated)}. The theorems do not cover "
            "limits: one inverter can stay out of band while its neighbours idle"
        )
    elif scores.reached_limit.any():
        sites = list(compress(plan.scenario.sites, scores.reached_limit))
        warnings.append(f"the inverter at {name_buses(sites)} reached its limit on the way")
    if scores.settled_step is not None and scores.in_band_step is None:
        warnings.append(
            "every bus with an inverter is in band; local control cannot see the others. "
            "A wider margin_pu, or an inverter there, would reach them"
        )
    if scores.settled_step is None and not scores.outside(last.site_v_pu).any():
        warnings.append(
            "a three-phase inverter sees the mean of its phases, which is in band; "
            'give each phase its own, as in bus = "65.1"'
        )
    for station in loop.stations:
        if station.resets:
            warnings.append(f"resets of the board at bus {station.site}: {station.resets}")
        if station.status.state not in ("running", "waiting"):
            warnings.append(f"the board at bus {station.site} ended {station.status.state}")
    if cut_short:
        warnings.append(f"q was still moving after {last.step:,} steps; --steps runs for longer")
    return warnings


def _optimal_cost(loop: Loop) -> float | None:
    """The paper's QP under the last conditions, for the band that the laws aim at."""
    scenario = loop.plan.scenario
    try:
        plant = scenario.network.plant(scenario.sites, "linear")
        plant.set_conditions(loop.timeline.conditions)
        v_par_pu = scenario.at_sites(plant.solve(np.zeros(len(scenario.sites))))
    except VoltloopError:  # this feeder has no linear model, or no solution in it
        return None
    q_mvar = optimal_q(scenario.x, v_par_pu**2, scenario.aim_pu)
    return None if q_mvar is None else cost(scenario.x, q_mvar)


def _realtime(loop: Loop, scores: Scores) -> dict[str, Any] | None:
    plan, clock = loop.plan, loop.clock
    if not isinstance(clock, Realtime):
        return None
    timing = clock.measured
    bound, breaches = None, []
    if plan.law in STEPPED_LAWS and plan.step:
        bound = proven_step(plan.law, plan.scenario.x, timing)
        breaches += caveats(plan.scenario.x)
        if plan.step >= bound:
            breaches.append(f"the step size is above {bound:.4g}, the bound for that timing")
    else:
        breaches.append(f"the paper proves nothing for `{plan.law}`")
    if scores.reached_limit.any():
        breaches.append("an inverter reached its limit")
    if any(station.interrupted for station in loop.stations):
        breaches.append("a board was reset, lost or in a safe state")
    return {
        "max_interval": timing.max_interval,
        "max_delay": timing.max_delay,
        "overruns": clock.overruns,
        "proven_step": bound,
        "within_theorem": not breaches,
        "breaches": breaches,
    }
