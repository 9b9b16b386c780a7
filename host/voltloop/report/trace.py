"""A record's steps, thinned to what a plot can show, with every peak kept."""

from dataclasses import dataclass

import numpy as np

from voltloop.errors import InputError
from voltloop.grid import Matrix, Vector
from voltloop.record import STEPS, Record

MAX_BINS = 2000  # about two to a pixel


@dataclass(frozen=True)
class Trace:
    """The least and the greatest of each column, over bins of `stride` steps.

    The record's last row follows as a bin of its own, so a line ends where the run did.
    """

    record: Record
    lows: Matrix
    highs: Matrix
    stride: int

    @property
    def time_s(self) -> Vector:
        """When each bin begins."""
        return self.low("time_s")

    @property
    def end_s(self) -> float:
        return float(self.time_s.max(initial=0.0))

    def low(self, column: str) -> Vector:
        return self.lows[:, self._index(column)]

    def high(self, column: str) -> Vector:
        return self.highs[:, self._index(column)]

    def line(self, column: str) -> tuple[Vector, Vector]:
        """Return the times and values of a line that visits both extremes of every bin."""
        low, high = self.low(column), self.high(column)
        if self.stride == 1:
            return self.time_s, low
        falling = np.gradient(low + high) < 0
        ends = np.where(falling, [high, low], [low, high])
        return self.time_s.repeat(2), ends.T.ravel()

    def _index(self, column: str) -> int:
        if column not in self.record.columns:
            raise InputError(f"{self.record.folder / STEPS}: line 1: no column {column!r}")
        return self.record.columns.index(column)


def read_trace(record: Record) -> Trace:
    """Read steps.csv once, in memory that does not grow with its length."""
    lows = highs = last = np.empty((0, len(record.columns)))
    starts = np.empty(0, dtype=np.int64)  # the first row of each bin
    rows, stride = 0, 1
    for block in record.blocks():
        starts = np.concatenate([starts, rows + np.arange(len(block))])
        rows, last = rows + len(block), block[-1:]
        while rows > stride * MAX_BINS:
            stride *= 2
        edges = np.flatnonzero(starts % stride == 0)
        starts = starts[edges]
        lows = np.fmin.reduceat(np.vstack([lows, block]), edges)
        highs = np.fmax.reduceat(np.vstack([highs, block]), edges)
    if stride > 1:
        lows, highs = np.vstack([lows, last]), np.vstack([highs, last])
    return Trace(record, lows, highs, stride)
