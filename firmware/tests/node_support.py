"""Builds the firmware's parts for tests that run under CPython."""

from voltnode import protocol, settings
from voltnode.board import Board
from voltnode.node import Node
from voltnode.server import Server


def make_settings(**changes):
    return settings.defaults() | {"margin_upu": 0} | changes


def counts_for(v_pu):
    return round(v_pu / 1.5 * 65536)


def frame(kind, seq, payload=""):
    """Build a frame from the protocol's description, without the firmware's codec."""
    body = f"{kind}{seq:02X}{payload}".encode()
    crc = 0xFFFF
    for byte in body:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return b"#" + body + f"{crc:04X}\r\n".encode()


class RecordingBoard(Board):
    def __init__(self, stored=None):
        super().__init__()
        self.stored = stored
        self.output = None

    def load(self):
        if isinstance(self.stored, Exception):
            raise self.stored
        return self.stored

    def save(self, values):
        self.stored = values

    def drive(self, level, enable):
        self.output = (level, enable)


class Wire:
    """A node behind its server, spoken to in frames."""

    def __init__(self, stored=None):
        self.board = RecordingBoard(stored)
        self.node = Node(self.board)
        self.sent = []
        self.server = Server(self.node, lambda data, size: self.sent.append(bytes(data[:size])))
        self.seq = 0

    def feed(self, data):
        self.server.receive(data, len(data))

    def ask(self, kind, payload=""):
        self.seq = (self.seq + 1) % 256
        self.feed(frame(kind, self.seq, payload))
        reply = self.sent[-1]
        assert reply[1] in (ord(kind) | protocol.REPLY, protocol.REFUSED)
        return reply[1:2].decode(), reply[4:-6].decode()

    def begin(self, mode="lockstep", drives=0, lease_ms=60000, **changes):
        for name, value in changes.items():
            assert self.ask("P", f"{name}={value}") == ("p", "")
        return self.ask("B", f"{len(changes)} {mode} {drives} {lease_ms}")

    def sample(self, v_pu, kind="S"):
        return self.ask(kind, f"{counts_for(v_pu):04X}")
