"""Feeder models, their file readers, and the plants that solve them. Knows nothing of boards."""

from voltloop.grid.formats import load_network
from voltloop.grid.network import Conditions, Indices, Layout, Matrix, Model, Network, Plant, Vector
from voltloop.grid.profile import Profile, load_profile
from voltloop.grid.text import read_text

__all__ = [
    "Conditions",
    "Indices",
    "Layout",
    "Matrix",
    "Model",
    "Network",
    "Plant",
    "Profile",
    "Vector",
    "load_network",
    "load_profile",
    "read_text",
]
