"""What the same source needs in order to load under both MicroPython and CPython."""

try:
    from micropython import const as const
except ImportError:
    const = int  # type: ignore[assignment, unused-ignore]  # every constant here is an int

TYPE_CHECKING = False  # MicroPython has no `typing`; type checkers go by the name
