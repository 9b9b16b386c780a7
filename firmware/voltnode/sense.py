"""From ADC counts to a voltage that the laws may believe."""

from voltnode.compat import TYPE_CHECKING, const
from voltnode.fixed import from_upu

if TYPE_CHECKING:
    from voltnode.settings import Settings

NO_SAMPLE = const(-1)  # in place of counts
IMPLAUSIBLE = const(0)  # in place of v


class Sensor:
    """v = zero + span · counts / 65536, for 16-bit counts."""

    def __init__(self, settings: "Settings") -> None:
        self.zero = from_upu(settings["zero_upu"])
        self.span = from_upu(settings["span_upu"])
        self.min_counts = settings["min_counts"]
        self.max_counts = settings["max_counts"]
        self.v_min = from_upu(settings["plausible_low_upu"])
        self.v_max = from_upu(settings["plausible_high_upu"])

    def magnitude(self, counts: int) -> int:
        """Return v in Q15, or IMPLAUSIBLE.

        The raw counts are checked too: behind a transducer whose range starts at 0.8 p.u.,
        a dead ADC would otherwise read as a believable undervoltage.
        """
        if counts < self.min_counts or counts > self.max_counts:
            return IMPLAUSIBLE
        span = self.span  # up to 2^19, so multiply one byte of counts at a time
        v = self.zero + (((counts >> 8) * span + ((counts & 255) * span >> 8) + 128) >> 8)
        return v if self.v_min <= v <= self.v_max else IMPLAUSIBLE
