"""True RMS on real MicroPython, against the closed form for a sum of sines."""

import numpy as np
import pytest

from on_micropython import run_script
from voltnode import settings

CYCLES = next(row for row in settings.TABLE if row[0] == "cycles")


def measure(waves):
    return run_script("waveforms.py", [np.array(wave, "<u2").tobytes().hex() for wave in waves])


def sampled(draw, nominal_hz, hz, cycles, amplitude, offset, harmonics, noise_lsb=0.0):
    """Return a 12-bit ADC's counts at 64 to a nominal cycle, and the true 2√2 · RMS."""
    t = np.arange(cycles * 64 + 96) * (1_000_000 // (nominal_hz * 64)) / 1e6
    t += draw.uniform(0, 20e-6, len(t))
    wave = offset + draw.normal(0, 16 * noise_lsb, len(t))
    for order, share in {1: 1.0, **harmonics}.items():
        wave += amplitude * share * np.sin(2 * np.pi * (order * hz * t + draw.uniform()))
    counts = np.clip(np.round(wave / 16) * 16, 0, 65535).astype(int).tolist()
    return counts, 2 * amplitude * np.sqrt(1 + sum(share**2 for share in harmonics.values()))


@pytest.mark.parametrize("nominal_hz", [50, 60])
def test_rms_is_within_a_thousandth_off_nominal_with_offset_and_harmonics(nominal_hz):
    draw = np.random.default_rng(nominal_hz)
    mixes = [{}, {3: 0.05, 5: 0.05, 7: 0.05}] + [
        {order: 0.05} for order in (2, 3, 5, 7, 11, 13, 25)
    ]
    cases = [
        sampled(
            draw, nominal_hz, hz, cycles, draw.uniform(6e3, 22e3), draw.uniform(27e3, 39e3), mix
        )
        for hz in np.linspace(nominal_hz - 1, nominal_hz + 1, 9)
        for mix in mixes
        for cycles in CYCLES[1:]  # the default, the fewest and the most
    ]
    measured = measure([counts for counts, _ in cases])
    assert measured == pytest.approx([true for _, true in cases], rel=0.001)


def test_noise_near_the_crossings_does_not_count_as_cycles():
    draw = np.random.default_rng(1)
    cases = [sampled(draw, 50, 49.3, 5, 20000, 32768, {}, noise_lsb=5) for _ in range(20)]
    measured = measure([counts for counts, _ in cases])
    assert measured == pytest.approx([true for _, true in cases], rel=0.002)


def test_the_largest_wave_and_the_wrong_nominal_frequency_are_still_measured():
    draw = np.random.default_rng(2)
    cases = [
        sampled(draw, 50, 50, 20, 32750, 32760, {}),
        sampled(draw, 50, 60, 5, 20000, 32768, {}),
        sampled(draw, 60, 50, 5, 20000, 32768, {}),
    ]
    measured = measure([counts for counts, _ in cases])
    assert measured == pytest.approx([true for _, true in cases], rel=0.001)


def test_what_is_not_a_mains_wave_reads_as_nothing():
    draw = np.random.default_rng(3)
    good, _ = sampled(draw, 50, 50, 5, 20000, 32768, {})
    waves = [
        [32768] * 416,
        sampled(draw, 50, 50, 5, 0, 32768, {}, noise_lsb=3)[0],
        sampled(draw, 50, 100, 5, 20000, 32768, {})[0],
        sampled(draw, 50, 20, 5, 20000, 32768, {})[0],
        np.clip(good, 22000, 43000).tolist(),  # an amplifier that clips inside the ADC's range
        [65535 * (i // 32 % 2) for i in range(20 * 64 + 96)],
        good[:130] + [32768] * 128 + good[258:],  # a contact that opens for two cycles
    ]
    assert measure(waves) == [0] * len(waves)
