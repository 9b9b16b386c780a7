"""Voltage sources on the ADC. Each turns conversions into one sample of 16-bit counts.

A single conversion outside `min_counts` to `max_counts` spoils the sample: averaged in, an input
that fails half-way would read as a believable undervoltage.
"""

import time
from array import array

from voltnode.compat import TYPE_CHECKING, const
from voltnode.sense import NO_SAMPLE

if TYPE_CHECKING:
    from collections.abc import Callable

    from voltnode.settings import Settings

_PER_CYCLE = const(64)


class Dc:
    """A transducer's DC output: the mean of `oversample` conversions."""

    def __init__(self, read: "Callable[[], int]", settings: "Settings") -> None:
        self._read = read
        self._count: int = settings["oversample"]
        self._rails = settings["min_counts"], settings["max_counts"]

    @staticmethod
    def shortest_period_ms(settings: "Settings") -> int:
        return 1

    def measure(self) -> int:
        read, count, total = self._read, self._count, 0
        low, high = self._rails
        for _ in range(count):
            counts = read()
            if counts < low or counts > high:
                return counts
            total += counts
        return (total + (count >> 1)) // count


class Ac:
    """The mains waveform on an offset: its true RMS, as the swing of a sine with that RMS."""

    def __init__(self, read: "Callable[[], int]", settings: "Settings") -> None:
        from voltnode.rms import sine_counts  # only now, to spare the heap of other boards

        self._sine_counts = sine_counts
        self._read = read
        self._interval_us = 1000000 // (settings["mains_hz"] * _PER_CYCLE)
        # A cycle and a half more than asked for, since the first crossing can be that far off.
        self._samples = array("H", bytearray((2 * settings["cycles"] + 3) * _PER_CYCLE))
        self._rails = settings["min_counts"], settings["max_counts"]

    @staticmethod
    def shortest_period_ms(settings: "Settings") -> int:
        """Twice the capture, which leaves time for the arithmetic and the console."""
        period_ms: int = (2 * settings["cycles"] + 3) * 1000 // settings["mains_hz"]
        return period_ms

    def measure(self) -> int:
        read, samples, interval_us = self._read, self._samples, self._interval_us
        low, high = self._rails
        due = time.ticks_us()
        for i in range(len(samples)):
            late_us = -1
            while late_us < 0:
                late_us = time.ticks_diff(time.ticks_us(), due)
            if late_us > interval_us:
                return NO_SAMPLE  # something held the CPU, and the waveform has a gap
            samples[i] = counts = read()
            if counts < low or counts > high:
                return counts
            due = time.ticks_add(due, interval_us)
        return self._sine_counts(samples, _PER_CYCLE)


SOURCES: "dict[str, type[Dc] | type[Ac]]" = {"dc": Dc, "ac": Ac}
