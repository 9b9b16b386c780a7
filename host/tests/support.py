"""Helpers that the host's tests share."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

_SHARED = Path(__file__).resolve().parents[3] / "shared"


def shared_file(name):
    """Return a file of third-party test data kept beside the checkout, or skip the test."""
    path = _SHARED / name
    if not path.exists():
        pytest.skip(f"../shared/{name} is absent: it is third-party data, not shipped")
    return path


def voltloop(*args, cwd=None, timeout=300):
    """Run the command line in a process of its own, as a user does."""
    command = [sys.executable, "-m", "voltloop", *map(str, args)]
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, timeout=timeout)


def voltloop_json(*args, status=0, cwd=None):
    done = voltloop(*args, "--json", cwd=cwd)
    assert done.returncode == status, done.stderr
    return json.loads(done.stdout)
