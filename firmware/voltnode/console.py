"""The board's console as a data link that never holds the control loop up."""

import select
import sys
import time

from voltnode.board import STALLS_UNSEEN
from voltnode.compat import TYPE_CHECKING, const

if TYPE_CHECKING:
    from typing import Any

    from voltnode.node import Node

_CHUNK = const(64)  # read no more at once, so that a flood cannot starve the controller
_CR = const(13)  # LF is below it
_STALL_MS = const(100)  # a UART takes 8 ms for the longest frame
_MUTE_MS = const(5000)


class Console:
    """Raw stdin and stdout. Ctrl-C keeps its meaning."""

    def __init__(self, node: "Node") -> None:
        self._node = node
        self._stalled_at: "Any" = None  # in ticks
        self.buffer = bytearray(_CHUNK)
        self._byte = bytearray(1)
        self._input: "Any" = sys.stdin.buffer  # the stubs lack MicroPython's stream methods
        self._output: "Any" = sys.stdout.buffer
        self._readable = select.poll()
        self._readable.register(sys.stdin, select.POLLIN)
        self._writable = select.poll()
        self._writable.register(sys.stdout, select.POLLOUT)
        self._readable.ipoll(0)  # only the first call allocates
        self._writable.ipoll(0)

    def read(self, wait_ms: int) -> int:
        """Wait `wait_ms` or FOREVER for input, take up to a line of it, and return its size."""
        buffer, byte = self.buffer, self._byte  # four in one assignment would allocate a tuple
        stream, poll = self._input, self._readable
        size = 0
        while size < _CHUNK:
            # A poll promises one byte only, and a longer read would wait for the rest.
            # With no deadline there is nothing to hold up, and a plain read is much quicker.
            if wait_ms >= 0:
                for _ in poll.ipoll(wait_ms):
                    break
                else:
                    break
                wait_ms = 0
            if not stream.readinto(byte):
                sys.exit()  # only a virtual board's console can close
            buffer[size] = last = byte[0]
            size += 1
            if last <= _CR:
                break
        return size

    def write(self, data: bytearray, size: int) -> None:
        """Send data[:size], or drop it if nobody is reading: the host will ask again.

        USB that is open but unread holds a write for 0.2 to 0.5 s. Going a byte at a time avoids
        that, but is slow, so it is kept for a board that is driving an output.
        """
        stalls = self._node.board.console_stalls
        if stalls == STALLS_UNSEEN:
            self._write_unless_muted(data, size)
        elif stalls and self._node.drives:
            self._write_bytewise(data, size)
        else:
            for _ in self._writable.ipoll(0):
                self._output.write(data, size)

    def _write_bytewise(self, data: bytearray, size: int) -> None:
        sent = 0
        while sent < size and any(self._writable.ipoll(0)):  # which promises room for one byte
            self._output.write(data, sent, 1)
            sent += 1

    def _write_unless_muted(self, data: bytearray, size: int) -> None:
        now = time.ticks_ms()
        if self._stalled_at is None or not 0 <= time.ticks_diff(now, self._stalled_at) < _MUTE_MS:
            self._output.write(data, size)
            self._stalled_at = now if time.ticks_diff(time.ticks_ms(), now) > _STALL_MS else None
