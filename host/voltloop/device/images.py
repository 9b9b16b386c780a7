"""MicroPython images: which chip one is for, and whether it is whole."""

import struct
from dataclasses import dataclass
from pathlib import Path

from voltloop.device.chips import CHIPS, ChipName
from voltloop.errors import InputError

_MAX_BYTES = 32 << 20
_UF2_START, _UF2_END, _UF2_BLOCK = b"UF2\nWQ]\x9e", b"0o\xb1\n", 512
_UF2_FAMILIES: dict[int, ChipName] = {
    0xE48BFF56: "rp2040",
    0xE48BFF59: "rp2350",  # Arm
    0xE48BFF5A: "rp2350",  # RISC-V
}
_ESP_MAGIC, _ESP_CHIP_ID_AT = 0xE9, 12
_ESP_CHIPS: dict[int, ChipName] = {0: "esp32", 5: "esp32-c3", 9: "esp32-s3"}
_PARTITIONS_AT, _PARTITION_MAGIC = 0x8000, b"\xaa\x50"


@dataclass(frozen=True)
class Image:
    """A whole image for a supported chip."""

    path: Path
    chip: ChipName


def load_image(path: Path) -> Image:
    """Identify an image by its content. Raises InputError."""
    if not path.is_file():
        raise InputError(f"{path}: no such file; images are at https://micropython.org/download")
    with path.open("rb") as file:
        data = file.read(_MAX_BYTES)
    try:
        if data.startswith(_UF2_START):
            return Image(path, _uf2_chip(data))
        if len(data) > _ESP_CHIP_ID_AT + 2 and data[0] == _ESP_MAGIC:
            return Image(path, _esp_chip(data))
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    raise InputError(f"{path}: neither a .uf2 image for a Pico nor a .bin image for an ESP32")


def _uf2_chip(data: bytes) -> ChipName:
    blocks = [data[start : start + _UF2_BLOCK] for start in range(0, len(data), _UF2_BLOCK)]
    if not all(
        len(b) == _UF2_BLOCK and b.startswith(_UF2_START) and b.endswith(_UF2_END) for b in blocks
    ):
        raise ValueError("the image is cut short or damaged; download it again")
    # An RP2350 image opens with one block of another family, so go by the last.
    number, total, family = struct.unpack_from("<3I", blocks[-1], 20)
    if family not in _UF2_FAMILIES:
        raise ValueError("not a UF2 for an RP2040 or RP2350; an ESP32 takes the .bin image")
    if number + 1 != total:
        raise ValueError("the image is cut short; download it again")
    return _UF2_FAMILIES[family]


def _esp_chip(data: bytes) -> ChipName:
    chip = _ESP_CHIPS.get(struct.unpack_from("<H", data, _ESP_CHIP_ID_AT)[0])
    if chip is None:
        raise ValueError(f"the image is for another chip than {', '.join(_ESP_CHIPS.values())}")
    if not data.startswith(_PARTITION_MAGIC, _PARTITIONS_AT - CHIPS[chip].flash_offset):
        raise ValueError("the image has no partition table; take the .bin, not the .app-bin")
    return chip
