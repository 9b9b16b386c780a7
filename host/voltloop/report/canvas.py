"""What all figures share: their look, their units, and how they become PNG."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colours, which most colour-blind readers can tell apart, then four darker ones.
COLOURS = (
    *("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"),
    *("#332288", "#882255", "#999933", "#444444"),
)
_STYLE = {
    "text.parse_math": False,  # bus and file names may hold a $
    "font.size": 10,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "lines.linewidth": 1.5,
    "figure.constrained_layout.use": True,
    "savefig.dpi": 110,
}


class Unit(NamedTuple):
    name: str
    size: float  # in the record's own unit


@contextmanager
def canvas(width_in: float, height_in: float) -> Iterator[Figure]:
    """Yield a figure in the project's style, whatever the user's matplotlibrc says.

    Draw it, and call `png`, inside the `with`.
    """
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+ .*missing from")  # it is drawn as a box
        yield Figure(figsize=(width_in, height_in))


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", metadata={"Software": None})
    return buffer.getvalue()


def time_unit(span_s: float) -> Unit:
    """Return the unit in which a span of time reads best."""
    for name, size, least in (("days", 86400, 4), ("h", 3600, 3), ("min", 60, 30)):
        if span_s >= least * size:
            return Unit(name, size)
    return Unit("ms", 0.001) if 0 < span_s < 1 else Unit("s", 1)


def q_unit(largest_mvar: float) -> Unit:
    return Unit("kvar", 0.001) if largest_mvar < 0.1 else Unit("Mvar", 1)


def shorten(text: str, width: int) -> str:
    """Fit a user's name on one line of a figure, keeping both of its ends."""
    text = "".join(char if char.isprintable() else " " for char in text)
    half = (width - 1) // 2
    return text if len(text) <= width else f"{text[:half]}…{text[-half:]}"


def draw_band(axes: Axes, band_pu: Sequence[float]) -> None:
    low, high = band_pu
    for edge, label in ((low, f"band, {low:g} to {high:g}"), (high, None)):
        axes.axhline(edge, color="black", linestyle="--", linewidth=1, label=label, zorder=3)
