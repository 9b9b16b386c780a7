"""Finds the reader for a feeder."""

from pathlib import Path

from voltloop.errors import InputError
from voltloop.grid.feeder_csv import read_feeder_csv
from voltloop.grid.network import Network
from voltloop.resources import DATA

_BUNDLED_KV = {"sce56": 12.0}


def load_network(
    ref: str | Path, base_kv: float | None = None, *, relative_to: Path | None = None
) -> Network:
    """Read a bundled feeder by its name, or a file, found from the folder `relative_to`."""
    if isinstance(ref, str) and ref in _BUNDLED_KV:
        return read_feeder_csv(DATA / f"{ref}.csv", base_kv or _BUNDLED_KV[ref], ref)
    path = Path(relative_to or "", ref)
    if base_kv is None:
        raise InputError(
            f"{path}: a CSV feeder needs its line-to-line voltage: set base_kv in the scenario,"
            " or pass --base-kv"
        )
    return read_feeder_csv(path, base_kv, path.name)
