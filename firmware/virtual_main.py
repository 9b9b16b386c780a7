"""What a virtual board runs in place of main.py: the same `App`, with its own garbage collection.

The WebAssembly build's collector cannot see the frames of larger functions that are still
running, and frees them. So automatic collection is off, and the loop is left for each collection.
"""

import gc

from voltnode.app import App
from voltnode.board import Board

_TURNS_BETWEEN_CHECKS = 32  # `mem_free` reads the whole heap's table
_RESERVE_BYTES = 600000  # of 1 MB; more than that many turns can allocate


class _TimeToCollect(BaseException):
    pass


class _WasmBoard(Board):
    turns = 0

    def service(self, now_ms: int, state: int) -> None:
        self.turns = (self.turns + 1) % _TURNS_BETWEEN_CHECKS
        if not self.turns and gc.mem_free() < _RESERVE_BYTES:
            raise _TimeToCollect


def _run_until_full(app: App) -> None:
    try:
        app.run()
    except _TimeToCollect:
        pass


gc.disable()
_app = App(_WasmBoard())
while True:
    gc.collect()
    _run_until_full(_app)
