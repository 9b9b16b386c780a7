"""Chip support: the only code that imports `machine`."""

from voltnode.board import Board


def open_board() -> Board:
    """Return the board that this firmware is running on."""
    return Board()
