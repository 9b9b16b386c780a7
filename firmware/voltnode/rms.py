"""True RMS over whole cycles, with the offset removed. Integers within ±2^30; allocates nothing.

    rms² = (1/T) ∫ x² dt − ((1/T) ∫ x dt)²

The window T runs from the first rising crossing to the last, so it follows the mains frequency.
Positions are in Q8 samples.
"""

from voltnode.compat import TYPE_CHECKING, const

if TYPE_CHECKING:
    from array import array

NO_WAVE = const(0)  # below any `min_counts`, so the sensor calls it implausible
_SMOOTH = const(8)  # crossings are found on a moving sum, which harmonics and noise barely move


def sine_counts(samples: "array[int]", per_cycle: int) -> int:
    """Return 2√2 · RMS, the peak-to-peak of a sine with the same RMS, or NO_WAVE.

    `samples` are up to 2,000 evenly spaced 16-bit counts, about `per_cycle` to a cycle.
    """
    low = high = samples[0]
    for x in samples:
        if x < low:
            low = x
        elif x > high:
            high = x
    mid, swing = (low + high + 1) >> 1, high - low
    level, hysteresis = mid * _SMOOTH, swing * _SMOOTH >> 3
    first = last = -1
    armed = False
    total = -level
    for i in range(_SMOOTH):
        total += samples[i]
    for i in range(_SMOOTH, len(samples)):
        before = total
        total += samples[i] - samples[i - _SMOOTH]
        if total < -hysteresis:
            armed = True
        elif armed and total >= 0:
            armed = False
            at = ((i + 1 - (_SMOOTH >> 1)) << 8) - (total << 8) // (total - before)
            if first < 0:
                first = at
            elif not 192 * per_cycle < at - last < 336 * per_cycle:  # 50 Hz for 60, or the reverse
                return NO_WAVE
            last = at
    if last == first:
        return NO_WAVE
    counts = _root(_variance(samples, mid, first, last) << 1)
    # A sine's swing equals `counts`. Far less is a clipped wave, which would read too low.
    return min(counts, 65535) if 8 * swing > 7 * counts else NO_WAVE


def _variance(samples: "array[int]", mid: int, start: int, end: int) -> int:
    """Return the variance of x / 2. Sample i stands for the time from i to i + 1."""
    first, last = start >> 8, end >> 8
    total = squares = squares_low = 0  # the sum of squares is squares · 1024 + squares_low
    for i in range(first, last + 1):
        x = (samples[i] - mid) >> 1
        square = x * x
        if i == first or i == last:  # noqa: SIM109  # a tuple allocates
            weight = 256 - (start & 255) if i == first else end & 255
            x = x * weight >> 8
            square = (square >> 8) * weight
        total += x
        squares += square >> 10
        squares_low += square & 1023
    length = end - start
    mean = _mean(total >> 10, total & 1023, length)
    return max(_mean(squares + (squares_low >> 10), squares_low & 1023, length) - mean * mean, 0)


def _mean(high: int, low: int, length: int) -> int:
    """Return (high · 1024 + low) / length by long division, for a length in Q8."""
    rest = (high % length << 10) + low
    return (((high // length << 10) + rest // length) << 8) + (rest % length << 8) // length


def _root(value: int) -> int:
    """Return 4 · √value, rounded, a bit at a time."""
    root = rest = 0
    for shift in range(28, -8, -2):
        rest = rest << 2 | (value >> shift & 3 if shift >= 0 else 0)
        root <<= 1
        if rest > root << 1:
            rest -= (root << 1) + 1
            root += 1
    return (root + 1) >> 1
