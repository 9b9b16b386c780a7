"""Runs every case of input.json from bytes in to bytes out, with the heap locked.

Small ints have 31 bits here, as on the boards, so an overflow is a MemoryError too.
CPython runs `play` as well, for comparison.
"""

import json

from voltnode.board import Board
from voltnode.node import Node
from voltnode.server import Server


class Meter(Board):
    """Folds every reply and every output into one number."""

    def __init__(self):
        super().__init__()
        self.digest = 0
        self.refusals = 0

    def load(self):
        return None

    def drive(self, level, enable):
        assert -32767 <= level <= 32767
        self.digest = (self.digest * 31 + level + enable) & 0xFFFFFF

    def send(self, data, size):
        self.refusals += data[1] == 0x21
        for i in range(size - 6, size - 2):  # its CRC
            self.digest = (self.digest * 31 + data[i]) & 0xFFFFFF


def exercise(node, server, frames, elapsed):
    controller = node.controller
    for i in range(len(frames)):
        server.receive(frames[i], len(frames[i]))
        node.advance(elapsed[i % len(elapsed)])
        assert -controller.law.full <= controller.q <= controller.law.full


def play(data, lock, unlock):
    frames = {mode: [line.encode() for line in lines] for mode, lines in data["frames"].items()}
    results = []
    for mode, values in data["cases"]:
        meter = Meter()
        node = Node(meter)
        server = Server(node, meter.send)
        node.begin_session(int(mode), values, True, 0)
        stream, elapsed = frames[mode], data["elapsed_ms"]
        lock()
        try:
            exercise(node, server, stream, elapsed)
        finally:
            unlock()
        results.append([meter.digest, meter.refusals, node.controller.updates])
    return results


def overflows_under_lock(micropython, big=1 << 29):
    micropython.heap_lock()
    try:
        big *= 2
    except MemoryError:
        return True
    finally:
        micropython.heap_unlock()
    return False


if __name__ == "__main__":
    import micropython

    assert overflows_under_lock(micropython)
    with open("input.json") as file:
        print(
            json.dumps(
                play(json.loads(file.read()), micropython.heap_lock, micropython.heap_unlock)
            )
        )
