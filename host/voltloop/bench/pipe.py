"""Objects over the pipes between the rig's process and the page's. Neither end ever waits."""

import pickle
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import IO

from voltloop.rig.journal import drain

_DEPTH = 256


class Pipe:
    """Two threads do the waiting. When a queue is full, its oldest message is dropped."""

    def __init__(self, incoming: IO[bytes], outgoing: IO[bytes]) -> None:
        self.ended = threading.Event()  # the other process has gone
        self._inbox: deque[object] = deque(maxlen=_DEPTH)
        self._outbox: deque[object] = deque(maxlen=_DEPTH)
        self._posted = threading.Event()
        threading.Thread(target=self._read, args=(incoming,), daemon=True).start()
        threading.Thread(target=self._write, args=(outgoing,), daemon=True).start()

    def send(self, message: object) -> None:
        """Queue a message that will not be changed afterwards."""
        self._outbox.append(message)
        self._posted.set()

    def received(self) -> Iterator[object]:
        """Take what has arrived, oldest first."""
        return drain(self._inbox)

    def _read(self, incoming: IO[bytes]) -> None:
        try:
            with suppress(EOFError, OSError, pickle.UnpicklingError), incoming:
                while True:
                    self._inbox.append(pickle.load(incoming))
        finally:
            self.ended.set()
            self._posted.set()

    def _write(self, outgoing: IO[bytes]) -> None:
        with suppress(OSError), outgoing:
            while self._posted.wait() and not self.ended.is_set():
                self._posted.clear()
                for message in drain(self._outbox):
                    pickle.dump(message, outgoing)
                    outgoing.flush()
