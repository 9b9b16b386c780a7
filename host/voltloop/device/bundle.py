"""The files that go onto one board: the firmware as bytecode, and its pins."""

import tempfile
from functools import cache
from pathlib import Path
from subprocess import PIPE, STDOUT

import mpy_cross

from voltloop import resources
from voltloop.device.boardfile import BoardFile
from voltloop.device.chips import CHIPS
from voltloop.errors import RigError


def package_files(board: BoardFile) -> dict[str, bytes]:
    """Return the content of the board's `voltnode` folder, by path within it."""
    other_ports = {f"hw/{chip.family}.py" for chip in CHIPS.values()}
    other_ports.remove(f"hw/{board.chip.family}.py")
    files = {"pins.json": board.pins_json()}
    for source in sorted(resources.FIRMWARE_PACKAGE.rglob("*.py")):
        name = source.relative_to(resources.FIRMWARE_PACKAGE).as_posix()
        if name not in other_ports:
            files[name.removesuffix(".py") + ".mpy"] = compile_file(source, name)
    return files


@cache
def compile_file(source: Path, name: str) -> bytes:
    """Return bytecode, the same for every chip. Tracebacks will call the file `name`."""
    with tempfile.TemporaryDirectory() as folder:
        target = Path(folder) / "out.mpy"
        arguments = ("-o", str(target), "-s", name, str(source))
        process = mpy_cross.run(*arguments, stdout=PIPE, stderr=STDOUT, text=True)
        output, _ = process.communicate()
        if process.returncode:
            raise RigError(f"{source}: mpy-cross failed: {output.strip()}")
        return target.read_bytes()
