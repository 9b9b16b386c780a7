"""ESP32, ESP32-S3 and ESP32-C3."""

import machine

from voltnode.board import STALLS_UNSEEN
from voltnode.compat import TYPE_CHECKING, const
from voltnode.hw.physical import PhysicalBoard

if TYPE_CHECKING:
    from voltnode.hw.physical import Pins

_MID_CODE = const(128)
_PARKED_WATCHDOG_MS = const(86400000)  # it cannot be stopped, but it takes any timeout
_CAUSES = {
    machine.WDT_RESET: "watchdog",
    machine.HARD_RESET: "reset",
    machine.SOFT_RESET: "reset",
}


class Esp32Board(PhysicalBoard):
    """Counts span the board file's `range_mv`."""

    def __init__(self, pins: "Pins") -> None:
        super().__init__(pins, self._read)
        self.console_stalls = STALLS_UNSEEN
        self.reset_cause = _CAUSES.get(machine.reset_cause(), "power")
        adc = pins["adc"]
        self._adc = machine.ADC(machine.Pin(adc["pin"]), atten=getattr(machine.ADC, adc["atten"]))
        self._adc.read_uv()  # the first call is slow: it loads the factory calibration
        self._low_mv: int = adc["range_mv"][0]
        self._span_mv: int = adc["range_mv"][1] - self._low_mv
        if pins["output"]["dac_pin"] is not None:
            self._open_dac(pins["output"]["dac_pin"])

    def release(self) -> None:
        machine.WDT(timeout=_PARKED_WATCHDOG_MS)
        super().release()

    def _read(self) -> int:
        # A raw 0 comes out of the calibration as up to 142 mV, which is below the range.
        mv = self._adc.read_uv() // 1000 - self._low_mv
        if mv <= 0:
            return 0
        return 65535 if mv >= self._span_mv else (mv << 16) // self._span_mv

    def _open_dac(self, pin: int) -> None:
        try:
            self._dac = machine.DAC(machine.Pin(pin))
        except OSError:
            # A soft reset does not release the DAC. After a hard one, resetting would only loop.
            if machine.reset_cause() == machine.SOFT_RESET:
                machine.reset()
            return
        self._put_dac(0)
        self.outputs["dac"] = self._put_dac

    def _put_dac(self, level: int) -> None:
        steps = (abs(level) * 127 + 16384) >> 15
        self._dac.write(_MID_CODE - steps if level < 0 else _MID_CODE + steps)
