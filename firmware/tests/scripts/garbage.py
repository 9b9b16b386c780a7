"""Feeds the server each piece of input.json, and after each a good frame that it must answer."""

import binascii
import gc
import json

import micropython

from voltnode.board import Board
from voltnode.node import Node
from voltnode.server import Server


class Listener:
    def __init__(self):
        self.answers = 0

    def send(self, data, size):
        self.answers += data[1] == ord("t")


def feed(server, listener, pieces, good):
    missed = 0
    for piece in pieces:
        server.receive(piece, len(piece))
        before = listener.answers
        server.receive(good, len(good))
        missed += listener.answers != before + 1
    return missed


def load():
    with open("input.json") as file:
        data = json.loads(file.read())
    pieces = [binascii.unhexlify(piece) for piece in data["pieces"]]
    return pieces, data["good"].encode(), data["lock"]


def one_pass():
    if LOCK:
        micropython.heap_lock()
    result["missed"] += feed(SERVER, LISTENER, PIECES, GOOD)
    if LOCK:
        micropython.heap_unlock()


PIECES, GOOD, LOCK = load()
LISTENER = Listener()
SERVER = Server(Node(Board()), LISTENER.send)
result = {"missed": 0, "answers": 0, "growth": 0}
one_pass()
gc.collect()
result["growth"] = gc.mem_alloc()
one_pass()
gc.collect()
result["growth"] = gc.mem_alloc() - result["growth"]
result["answers"] = LISTENER.answers
print(json.dumps(result))
