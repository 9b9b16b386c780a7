"""The plot of one run: v against the band, with q below it."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from voltloop.record import Record, q_column, v_column
from voltloop.report.canvas import (
    COLOURS,
    Unit,
    canvas,
    draw_band,
    png,
    q_unit,
    shorten,
    time_unit,
)
from voltloop.report.trace import Trace, read_trace

_CROWD = "#8fa6b8"  # for buses beyond the colours that can be told apart


def save_run_plot(record: Record, path: Path) -> None:
    """Write a finished or a killed run's plot as PNG."""
    path.write_bytes(run_plot(read_trace(record)))


def run_plot(trace: Trace, title: str | None = None) -> bytes:
    """Return the plot as PNG."""
    with canvas(9.5, 6) as figure:
        v_axes, q_axes = figure.subplots(2, sharex=True, height_ratios=(3, 2))
        draw_run(v_axes, q_axes, trace)
        v_axes.set_title(title or _title(trace))
        v_axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1))
        return png(figure)


def draw_run(v_axes: Axes, q_axes: Axes, trace: Trace) -> None:
    """Draw the voltages on one axes and q on another, each bus in one colour on both."""
    spec = trace.record.run["scenario"]
    time, q = time_unit(trace.end_s), q_unit(max(limits_mvar(trace.record).values()))
    colours = _colours(trace)
    sites = [bus for bus in colours if bus in trace.record.run["sites"]]
    for axes, column, unit, buses in (
        (v_axes, v_column, Unit("p.u.", 1), list(colours)),
        (q_axes, q_column, q, sites),
    ):
        _draw_lines(axes, trace, column, {bus: colours[bus] for bus in buses}, time, unit)
    v_axes.fill_between(
        trace.time_s / time.size,
        trace.low("v_min_pu"),
        trace.high("v_max_pu"),
        step="post",
        color="#8899aa",
        alpha=0.2,
        linewidth=0 if trace.end_s else 8,
        label="range of all buses",
    )
    draw_band(v_axes, spec["band_pu"])
    v_axes.set_ylabel("voltage, p.u.")
    q_axes.set_ylabel(f"q, {q.name} (+ injects)")
    q_axes.set_xlabel(f"time, {time.name}")
    if trace.end_s:
        q_axes.set_xlim(-0.01 * trace.end_s / time.size, trace.end_s / time.size)
    else:
        q_axes.set_xticks([0])


def limits_mvar(record: Record) -> dict[str, float]:
    """Return each inverter's limit, by bus."""
    inverters = record.run["scenario"]["inverter"]
    return {
        site: inverter["q_max_mvar"]
        for site, inverter in zip(record.run["sites"], inverters, strict=True)
    }


def model_name(model: str) -> str:
    return "AC" if model == "ac" else model


def _title(trace: Trace) -> str:
    run = trace.record.run
    title = f"{shorten(run['name'], 48)}: {run['law']} law, {model_name(run['model'])} model"
    return title if trace.record.summary else f"{title} (stopped early)"


def _colours(trace: Trace) -> dict[str, str]:
    """Return a colour for each recorded bus. Of many, those nearest to trouble get their own."""
    prefix = v_column("")
    buses = [name[len(prefix) :] for name in trace.record.columns if name.startswith(prefix)]
    centre = float(np.mean(trace.record.run["scenario"]["band_pu"]))

    def reach(bus: str) -> float:
        return float(np.abs(trace.line(v_column(bus))[1] - centre).max(initial=0))

    named: Sequence[str] = buses
    if len(buses) > len(COLOURS):
        named = sorted(buses, key=reach, reverse=True)[:5]
    return dict(zip(named, COLOURS, strict=False)) | {b: _CROWD for b in buses if b not in named}


def _draw_lines(
    axes: Axes,
    trace: Trace,
    column: Callable[[str], str],
    colours: dict[str, str],
    time: Unit,
    unit: Unit,
) -> None:
    crowd = [bus for bus, colour in colours.items() if colour == _CROWD]
    for bus, colour in colours.items():
        time_s, values = trace.line(column(bus))
        watched = bus not in trace.record.run["sites"]
        label: str | None = f"bus {shorten(bus, 20)}" + (", no inverter" if watched else "")
        if bus in crowd:
            label = f"{len(crowd)} other buses" if bus == crowd[0] else None
        axes.plot(
            time_s / time.size,
            values / unit.size,
            drawstyle="steps-post",
            color=colour,
            linestyle=":" if watched else "-",
            linewidth=0.6 if bus in crowd else 1.5 if trace.stride == 1 else 0.9,
            marker="" if trace.end_s else "o",
            zorder=1.5 if bus in crowd else 2,
            label=label,
        )
