"""voltloop's Python interface. Programs may rely on these names; every other module is internal."""

from voltloop.errors import InputError, PowerFlowError, RigError, VoltloopError
from voltloop.rig.plan import RunOptions
from voltloop.rig.runner import run
from voltloop.rig.summary import Summary
from voltloop.scenario import load_scenario, parse_scenario

__all__ = [
    "InputError",
    "PowerFlowError",
    "RigError",
    "RunOptions",
    "Summary",
    "VoltloopError",
    "load_scenario",
    "parse_scenario",
    "run",
]
