"""The codec and the server, against frames built from the protocol's description."""

import pytest

from node_support import Wire, frame, make_settings
from voltnode import protocol, settings


def read_all(chunks):
    reader, found = protocol.Reader(), []
    for chunk in chunks:
        position = 0
        while position < len(chunk):
            position = reader.feed(chunk, position, len(chunk))
            if reader.kind:
                found.append((chr(reader.kind), reader.seq, reader.text()))
    return found


def test_the_crc_is_crc16_modbus():
    assert protocol.crc16(b"123456789", 0, 9) == 0x4B37  # the catalogued check value


@pytest.mark.parametrize("payload", ["", "AB3C", "x" * 80])
def test_a_frame_is_read_whole_byte_by_byte_and_with_more_behind_it(payload):
    data, expected = frame("P", 0xA7, payload), ("P", 0xA7, payload)
    assert read_all([data]) == [expected]
    assert read_all([bytes([byte]) for byte in data]) == [expected]
    assert read_all([data + frame("T", 1) + b"#H"]) == [expected, ("T", 1, "")]


def test_banners_logs_and_half_frames_are_skipped():
    noise = b"rst:0x1 (POWERON)\r\n\xff\x00>>> # comment\r\n#S01AB" + b"#" + b"9" * 500
    assert read_all([noise + frame("H", 2)]) == [("H", 2, "")]


def test_no_single_wrong_or_missing_byte_gets_through():
    good = frame("S", 7, "B333")[:-1]
    for index in range(len(good)):
        damaged = [good[:index] + bytes([byte]) + good[index + 1 :] for byte in range(256)]
        for data in [*damaged, good[:index] + good[index + 1 :]]:
            assert read_all([data]) in ([], [("S", 7, "B333")])


def test_the_wire_format_of_version_1_is_unchanged():
    wire = Wire()
    wire.begin(law="dual", gain_ppm=2_000_000, margin_upu=0)
    wire.feed(frame("S", 0x40, "C000"))
    # 1.125 p.u. against 1.05 (34406 in Q15): q = -(1.125² - 1.04999²) in Q20.
    q = -(round(1.125**2 * 2**20) - round(34406**2 / 2**10))
    assert wire.sent[-1] == frame("s", 0x40, f"0{q & 0xFFFFFFFF:08X}")
    progress = f"{q & 0xFFFFFFFF:08X}0001{0:08X}{-q:08X}"
    assert wire.ask("T") == ("t", f"0{progress}{2**19:08X}C00090002")
    assert wire.ask("H")[1].startswith("1 ")


def test_a_repeated_request_gets_the_same_reply_and_steps_once():
    wire = Wire()
    wire.begin(law="integral")
    for _ in range(3):
        wire.feed(frame("S", 9, "C000"))
    assert wire.sent[-1] == wire.sent[-2] == wire.sent[-3]
    assert wire.node.controller.updates == 1


def test_an_echoed_reply_is_not_answered():
    wire = Wire()
    wire.feed(frame("h", 1) + frame("!", 2, "why"))
    assert wire.sent == []


@pytest.mark.parametrize(
    ("kind", "payload", "cause"),
    [
        ("P", "gain_ppm=999", "gain_ppm: must be from 1000"),
        ("P", "gain_ppm=1000000001", "gain_ppm: must be from 1000"),
        ("P", "gain_ppm=1.5", "gain_ppm: not a whole number"),
        ("P", "law=pid", "law: must be one of"),
        ("P", "colour=red", "colour: no such setting"),
        ("G", "colour", "colour: no such setting"),
        ("S", "12", "four hex digits"),
        ("S", "B333", "not in that mode"),
        ("Q", "", "no such request"),
    ],
)
def test_a_bad_request_is_refused_by_name(kind, payload, cause):
    answer, text = Wire().ask(kind, payload)
    assert answer == "!"
    assert cause in text


def test_settings_that_contradict_each_other_change_nothing():
    wire = Wire(make_settings(law="dual"))
    answer, text = wire.begin(band_low_upu=1_100_000)
    assert (answer, text.split(":")[0]) == ("!", "band_low_upu")
    assert wire.ask("G", "law") == ("g", "law=dual")


def test_a_session_does_not_begin_on_half_of_its_settings():
    wire = Wire()
    wire.ask("P", "law=dual")
    assert wire.ask("B", "2 lockstep 0 1000")[0] == "!"


def test_every_setting_can_be_listed_by_position():
    wire = Wire()
    listed = [wire.ask("G", str(n))[1] for n in range(len(settings.TABLE) + 1)]
    assert listed == [f"{name}={value}" for name, value in settings.defaults().items()] + [""]
