"""The board's console as a data link that never holds the control loop up."""

import select
import sys

from voltnode.board import FOREVER
from voltnode.compat import const

_CHUNK = const(64)  # read no more at once, so that a flood cannot starve the controller


class Console:
    """Raw stdin and stdout. Ctrl-C keeps its meaning."""

    def __init__(self) -> None:
        self.buffer = bytearray(_CHUNK)
        self._byte = bytearray(1)
        self._input = sys.stdin.buffer
        self._output = sys.stdout.buffer
        self._readable = select.poll()
        self._readable.register(sys.stdin, select.POLLIN)
        self._writable = select.poll()
        self._writable.register(sys.stdout, select.POLLOUT)
        self._readable.ipoll(0)  # only the first call allocates
        self._writable.ipoll(0)

    def read(self, wait_ms: int) -> int:
        """Wait up to `wait_ms` for input, take what has come into `buffer`, and return its size."""
        buffer, byte, stream, poll = self.buffer, self._byte, self._input, self._readable
        size = 0
        while size < _CHUNK:
            # A poll promises one byte only, and a longer read would wait for the rest.
            # With no deadline, a plain read wakes sooner than a poll does.
            if wait_ms != FOREVER:
                for _ in poll.ipoll(wait_ms):
                    break
                else:
                    break
            if not stream.readinto(byte):
                sys.exit()  # only a virtual board's console can close
            buffer[size] = byte[0]
            size += 1
            wait_ms = 0
        return size

    def write(self, data: bytearray, size: int) -> None:
        """Send data[:size], or drop it if nobody is reading: the host will ask again."""
        for _ in self._writable.ipoll(0):
            self._output.write(data, size)
