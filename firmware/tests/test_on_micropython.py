"""The firmware on real MicroPython, at the extremes and under garbage."""

import random
import runpy

import pytest

from node_support import frame
from on_micropython import SCRIPTS, run_script
from voltnode import settings
from voltnode.controller import Controller
from voltnode.node import LOCKSTEP, REALTIME

WIDE_OPEN = {
    "min_counts": 1,
    "max_counts": 65534,
    "plausible_low_upu": 1000,
    "plausible_high_upu": 1_990_000,
}


def extreme_settings(draw, law):
    """Each number at its lowest, its highest or its default, wherever the firmware accepts it."""
    values = settings.defaults() | WIDE_OPEN | {"law": law, "span_upu": 1_990_000}
    values["gain_ppm"] = draw.choice([1000, 1000, 10**9, 10**6])
    numbers = [row for row in settings.TABLE if len(row) == 4]
    for name, default, low, high in draw.sample(numbers, draw.choice([3, 10, len(numbers)])):
        trial = values | {name: draw.choice([low, high, default])}
        try:
            settings.check(trial)
            Controller(trial)
        except ValueError:
            continue
        values = trial
    return values


def extreme_frames(draw, kind):
    # 300 full-scale errors carry the smallest gain to its limit, where q is next to 2^30.
    counts = [65534] * 360 + [34] * 12 + [None] * 30 + [65534] * 5 + [0] * 30 + [34] * 60
    counts += [
        draw.choice([0, 1, 34, 1024, 65534, 65535, None, draw.randrange(65536)]) for _ in range(60)
    ]
    frames = []
    for seq, value in enumerate(counts):
        frames.append(frame(kind, seq % 255, "" if value is None else f"{value:04X}").decode())
        if seq % 50 == 0:
            frames.append(frame("T", 255).decode())
    return frames


@pytest.mark.parametrize("law", ["integral", "dual", "droop", "none"])
def test_every_law_survives_the_extremes_with_the_heap_locked_and_equals_cpython(law):
    draw = random.Random(law)
    data = {
        "frames": {
            str(LOCKSTEP): extreme_frames(draw, "S"),
            str(REALTIME): extreme_frames(draw, "O"),
        },
        "cases": [
            [str(draw.choice([LOCKSTEP, REALTIME])), extreme_settings(draw, law)] for _ in range(30)
        ],
        "elapsed_ms": [1000, 2**29 - 1, 1, 86_400_000, 1000, 1000, 0],
    }
    results = run_script("extremes.py", data)
    play = runpy.run_path(str(SCRIPTS / "extremes.py"))["play"]
    assert results == play(data, lambda: None, lambda: None)
    assert all(refusals == 0 for _, refusals, _ in results)
    assert sum(updates > 100 for _, _, updates in results) > 10


@pytest.mark.parametrize("slew_ppm_s", [0, 1000, 10**9])
@pytest.mark.parametrize("law", ["integral", "dual"])
def test_a_swing_from_one_limit_to_the_other_stays_a_small_int(law, slew_ppm_s):
    values = (
        settings.defaults() | WIDE_OPEN | {"law": law, "gain_ppm": 1000, "slew_ppm_s": slew_ppm_s}
    )
    values |= {
        "span_upu": 1_990_000,
        "band_low_upu": 1_498_000,
        "band_high_upu": 1_499_000,
        "margin_upu": 0,
    }
    counts = ["FFFE"] * 1100 + ["0022"] * 2100 + [""] * 25
    frames = [frame("S", seq % 256, text).decode() for seq, text in enumerate(counts)]
    data = {"frames": {"2": frames}, "cases": [["2", values]], "elapsed_ms": [0]}
    [[_, refusals, updates]] = run_script("extremes.py", data)
    assert (refusals, updates) == (0, 3200)


def fuzz(pieces, lock):
    data = {"pieces": [p.hex() for p in pieces], "good": frame("T", 200).decode(), "lock": lock}
    return run_script("garbage.py", data)


@pytest.mark.parametrize("seed", range(3))
def test_arbitrary_bytes_never_crash_or_grow_the_parser_and_the_next_frame_is_taken(seed):
    draw, pieces = random.Random(seed), []
    for _ in range(150):
        damaged = bytearray(frame("S", draw.randrange(256), "B333")[:-2])
        damaged[draw.randrange(len(damaged))] ^= draw.randrange(1, 256)
        pieces += [
            draw.randbytes(draw.choice([1, 10, 300])),
            bytes(draw.choices(b"##\r\nSTH0123456789ABCDEF", k=draw.randrange(60))),
            b"#" + bytes(draw.choices(range(36, 127), k=draw.randrange(200))),
            bytes(damaged[: draw.choice([5, 99])]),
        ]
    result = fuzz(pieces, lock=True)
    assert (result["missed"], result["answers"]) == (0, 2 * len(pieces))
    assert result["growth"] <= 0


def test_well_formed_frames_with_arbitrary_content_never_crash_the_server():
    draw = random.Random(7)
    words = [
        "",
        "0",
        "1",
        "-1",
        "9" * 30,
        "=",
        " ",
        "lockstep",
        "realtime",
        "law",
        "bus",
        "%s",
        "FFFF",
    ]
    words += [row[0] for row in settings.TABLE]
    pieces = [
        frame(
            draw.choice("GPPPBWESOVHZ"),
            seq % 200,
            draw.choice(["", " ", "="]).join(draw.choices(words, k=draw.randrange(5)))[:80],
        )
        for seq in range(1500)
    ]
    result = fuzz(pieces, lock=False)
    assert result["missed"] == 0
    assert result["growth"] < 512
