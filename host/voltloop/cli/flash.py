"""`voltloop flash`."""

from pathlib import Path
from typing import Annotated

import typer

from voltloop.cli import device_options as shared
from voltloop.cli.console import err, out
from voltloop.errors import InputError


def flash(
    path: Annotated[
        Path,
        typer.Argument(
            metavar="IMAGE",
            help="From micropython.org/download: a .uf2 for a Pico, a .bin for an ESP32.",
        ),
    ],
    port: Annotated[
        str | None,
        typer.Option(
            "--port",
            metavar="PORT",
            help="An ESP32's port. For a Pico that has MicroPython, it saves pressing BOOTSEL.",
        ),
    ] = None,
    board: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Refuse an image that is not for this board's chip."),
    ] = None,
    drive: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where the Pico's drive is.", show_default="searched for"),
    ] = None,
    erase: Annotated[
        bool,
        typer.Option(
            "--erase",
            help="Erase an ESP32 first, as a new one needs. Files, settings and calibration go.",
        ),
    ] = False,
    baud: Annotated[int, typer.Option(min=9600, help="For an ESP32.")] = 460800,
    timeout_s: shared.TimeoutOption = 20.0,
) -> None:
    """Install MicroPython on a board, from an image that you have downloaded.

    A Pico, plugged in with BOOTSEL held: voltloop flash RPI_PICO.uf2

    A new ESP32: voltloop flash ESP32_GENERIC.bin --port /dev/ttyUSB0 --erase
    """
    from voltloop.device import flash as flashing
    from voltloop.device.boardfile import load_board
    from voltloop.device.chips import CHIPS
    from voltloop.device.images import load_image

    image = load_image(path)
    if board is not None and (chip := load_board(board).spec.chip) != image.chip:
        raise InputError(f"{path}: an image for the {image.chip}, but {board} has an {chip}")
    if CHIPS[image.chip].family == "esp32":
        if port is None or drive is not None:
            raise InputError(f"{path}: an {image.chip} is flashed through --port, not a drive")
        flashing.run_esptool(image, port, baud, erase)
    else:
        if erase:
            raise InputError("--erase is for an ESP32; a Pico's drive cannot erase its files")
        if port is not None:
            flashing.enter_bootloader(port, timeout_s)
        err.print(f"Waiting for the {image.chip}'s drive...")
        flashing.copy_to_drive(image, drive, timeout_s)
    out.print(
        f"{path.name} is on the {image.chip}. Next: `voltloop boards` for its port, then "
        "`voltloop deploy --board NAME --port PORT`."
    )
