"""The wall clock: the plant ticks at its period, and each board updates on its own clock.

Each tick offers every board its newest voltage. The reply tells what the board has done since the
sample before, so the rig can measure the T_a and T_d that really occurred.
"""

import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from voltloop.errors import RigError
from voltloop.rig.history import History
from voltloop.rig.link import AtReplError, NoReplyError, SessionLostError, wait_for
from voltloop.rig.plan import Plan
from voltloop.rig.station import Station, why_reset
from voltloop.theory.timing import Timing
from voltnode.sense import NO_SAMPLE

_LOST_AFTER_S = 1.0  # of silence, or longer for a slow tick or a slow board
_REJOIN_PAUSE_S = 0.25


@dataclass
class _Track:
    """One board's exchanges. A sample is (the step of its voltage, its counts)."""

    sent: tuple[int, int] = (0, NO_SAMPLE)
    delivered: tuple[int, int] = (0, NO_SAMPLE)
    updates: int = 0
    updated_at: int | None = None
    delay: int = 0  # of its last update
    working: bool = False  # it has updated, and nothing has interrupted it since
    replayable: bool = True
    joiner: threading.Thread | None = None
    wants_restart: bool = False


class Realtime:
    """Never waits for a board. One that is lost or rejoining counts as q = 0."""

    def __init__(self, plan: Plan, stations: Sequence[Station]) -> None:
        self.overruns = 0
        self._stations = stations
        self._tracks = [_Track() for _ in stations]
        self._period_s = plan.scenario.spec.period_s
        self._timeout_s = plan.options.timeout_s
        self._due: float | None = None
        self._step = 0
        self._max_interval = 1
        self._max_delay = 0
        self._closing = threading.Event()
        for station in stations:
            self._shorten_timeout(station)

    @property
    def measured(self) -> Timing:
        """The longest gap between a board's updates, and the oldest voltage that one used."""
        starts = [track.updated_at for track in self._tracks if track.updated_at is not None]
        still_open = self._step - min(starts, default=self._step)
        return Timing(max(self._max_interval, still_open), self._max_delay)

    @property
    def lately(self) -> Timing:
        """How long the slowest working board has gone without an update, and its last delay."""
        working = [track for track in self._tracks if track.working]
        return Timing(
            max((self._step - (track.updated_at or 0) for track in working), default=1),
            max((track.delay for track in working), default=0),
        )

    def advance(self, step: int, voltages: History) -> list[float]:
        """Offer the newest voltages, listen until the next tick, and return the boards' q."""
        self._step = step
        due = (self._due or time.perf_counter()) + self._period_s
        for station in self._ready():
            track = self._tracks[station.index]
            if not station.online:
                if station.lease_is_due:
                    track.sent = (step - 1, NO_SAMPLE)
                    station.send(NO_SAMPLE)
                continue
            delay = station.faults.delay_steps
            counts = station.faults.sample(voltages.ago(delay, station.index))
            track.sent = (step - 1 - delay, counts)
            station.send(counts)
        overran = time.perf_counter() > due
        self._listen(due)
        now = time.perf_counter()
        if overran or now - due > self._period_s / 2:
            self.overruns += 1
            due = now  # let the time go, rather than catch up in a burst
        self._due = due
        return [station.q_mvar for station in self._stations]

    def restart(self, station: Station, *, reset: bool = False) -> None:
        """Give a board a fresh session in the background, after a reset if asked."""
        track = self._tracks[station.index]
        if track.joiner is not None:  # with settings that may have changed since it began
            track.wants_restart = True
            return
        track.working = False
        station.absent_since = station.absent_since or time.perf_counter()
        track.joiner = threading.Thread(target=self._rejoin, args=(station, reset), daemon=True)
        track.joiner.start()

    def idle(self) -> None:
        """Spend one period with the plant stopped: the boards get no voltage, and hold."""
        for station in self._ready():
            self._tracks[station.index].sent = (self._step, NO_SAMPLE)
            station.send(NO_SAMPLE)
        self._listen(time.perf_counter() + self._period_s)
        self._due = None

    def close(self) -> None:
        """Stop rejoining."""
        self._closing.set()
        for station, track in zip(self._stations, self._tracks, strict=True):
            while track.joiner is not None and track.joiner.is_alive():
                station.link.timeout_s = 0  # its exchange gives up at the next retry
                track.joiner.join(0.01)

    def _ready(self) -> list[Station]:
        for station, track in zip(self._stations, self._tracks, strict=True):
            if track.joiner is not None and not track.joiner.is_alive():
                self._tracks[station.index] = _Track(updated_at=track.updated_at)
                self._shorten_timeout(station)
                if track.wants_restart:
                    self.restart(station)
                else:
                    station.absent_since = None
        return [station for station in self._free() if not station.link.pending]

    def _free(self) -> list[Station]:
        return [s for s in self._stations if self._tracks[s.index].joiner is None]

    def _listen(self, until: float) -> None:
        while True:
            pending = [station for station in self._free() if station.link.pending]
            ready = wait_for([station.link for station in pending], until)
            for station in pending:
                if station.link in ready:
                    self._poll(station)
            if time.perf_counter() >= until:
                return

    def _poll(self, station: Station) -> None:
        try:
            if station.poll():
                self._measure(station)
        except NoReplyError:
            self._lose_track(station)
            if station.absent_since is None:
                station.absent_since = time.perf_counter()
                station.report("lost", "no reply; its q counts as 0 until it answers")
        except (SessionLostError, AtReplError) as error:
            station.note_reset(why_reset(error))
            self.restart(station)

    def _measure(self, station: Station) -> None:
        track, status, step = self._tracks[station.index], station.status, self._step
        if station.absent_since is not None:
            station.absent_since = None
            station.report("back", "the board answers again")
        news = (status.updates - track.updates) & 0xFFFF
        if news > 1 or status.state not in ("running", "waiting"):
            self._lose_track(station)  # holds and ramps follow the board's own clock
        if news:
            voltage_step, counts = track.delivered
            track.delay, track.working = step - 1 - voltage_step, status.state == "running"
            self._max_delay = max(self._max_delay, track.delay)
            if track.updated_at is not None:
                self._max_interval = max(self._max_interval, step - track.updated_at)
            track.updates, track.updated_at = status.updates, step
            if track.replayable:
                station.log(counts)
        if track.sent[1] != NO_SAMPLE:
            track.delivered = track.sent

    def _lose_track(self, station: Station) -> None:
        track = self._tracks[station.index]
        track.working = False
        if track.replayable:
            track.replayable = False
            station.log("gap")

    def _rejoin(self, station: Station, reset: bool) -> None:
        if reset:
            with suppress(RigError):
                station.board.reset()
        while not self._closing.is_set():
            try:
                station.join()
            except RigError:
                self._closing.wait(_REJOIN_PAUSE_S)
            else:
                station.report("joined", "the board has a fresh session")
                return

    def _shorten_timeout(self, station: Station) -> None:
        patience_s = max(_LOST_AFTER_S, 3 * self._period_s, 20 * station.link.round_trip_s)
        station.link.timeout_s = min(self._timeout_s, patience_s)
