"""The `voltloop` command: its subcommands, and how failures become exit statuses."""

import importlib
import io
import signal
import sys
from typing import Annotated, NoReturn

import typer

from voltloop.cli.console import err, out, print_json
from voltloop.errors import InputError, VoltloopError
from voltnode import VERSION

# Each command is the function of that name, in the module of that name.
_COMMANDS = {
    "See it work": ("demo", "bench", "paper"),
    "Study a feeder": ("powerflow", "new", "tune", "compare"),
    "Test in the loop": ("run", "report", "replay", "virtual_board"),
    "Set up a board": ("boards", "flash", "deploy", "configure", "calibrate", "monitor"),
}

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _show_version(wanted: bool) -> None:
    if wanted:
        out.print(f"voltloop {VERSION}")
        raise typer.Exit


@app.callback()
def _voltloop(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Volt/VAR firmware for inverter boards, and the rig that proves it.

    Start with `voltloop demo`; it needs no hardware.

    Exit status: 0 done, 1 the run failed its verdict, 2 bad input, 3 the rig, a board or the
    power flow failed.
    """


for _panel, _names in _COMMANDS.items():
    for _name in _names:
        _module = importlib.import_module(f"voltloop.cli.{_name}")
        app.command(rich_help_panel=_panel)(getattr(_module, _name))


def _fail(message: str, status: int) -> NoReturn:
    err.print(f"error: {message}", style="red")
    if "--json" in sys.argv:
        print_json({"error": message, "exit_status": status})
    sys.exit(status)


def main() -> None:
    """Run the command line."""
    # Unwind on `kill` as on Ctrl-C, so that boards are released and records closed.
    signal.signal(signal.SIGTERM, lambda number, _frame: sys.exit(128 + number))
    for stream in (sys.stdout, sys.stderr):  # a legacy code page has no ε
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    try:
        app(prog_name="voltloop")
    except VoltloopError as error:
        _fail(str(error), error.exit_status)
    except OSError as error:
        if error.filename is None:
            _fail(str(error), VoltloopError.exit_status)
        _fail(f"{error.filename}: {error.strerror}", InputError.exit_status)
