"""Which fractions of damage to try. A few pilot trials find where success turns into failure."""

import math
from collections.abc import Mapping, Sequence
from contextlib import closing

import numpy as np

from repair_cli.parallel import Executor
from repair_cli.report import Progress
from repair_cli.simulation.experiments import Setting, Trial

Grids = Mapping[tuple[Setting, str], Sequence[float]]  # the fractions to try with each solver
PILOTS = 2  # for each curve
FIRST_PILOT = 2**31  # numbered past any real trial, so that no model that chose the fractions is also counted
STEPS_EACH_WAY = 4  # from the pilots' half-way point, which makes nine fractions
# The share of p weights that is hit has a binomial spread, which is about how wide the turn from success is.
STEP_IN_SPREADS = 1.1
LEAST_STEP = 0.004  # fractions are rounded to three decimals, and must stay apart
JOINT_TENTHS = np.arange(1, 6)  # of the limit


def choose_fractions(curves: Sequence[tuple[Setting, str]], seed: int, executor: Executor, progress: Progress) -> Grids:
    # A joint network has errors to show, and no threshold. Past the limit of its first layer they are the damage.
    grids = {curve: curve[0].limit * JOINT_TENTHS / 10 for curve in curves if curve[0].joint}
    tasks = [(*curve, FIRST_PILOT + number) for curve in curves if curve not in grids for number in range(PILOTS)]
    found: dict[tuple[Setting, str], list[float]] = {}
    with closing(executor.map(_pilot, seed, tasks)) as thresholds:
        for done, ((setting, solver, _), threshold) in enumerate(zip(tasks, thresholds, strict=True), 1):
            found.setdefault((setting, solver), []).append(threshold)
            progress("pilot trials", done, len(tasks))
    for (setting, solver), guesses in found.items():
        centre = float(np.mean(guesses))
        step = max(STEP_IN_SPREADS * math.sqrt(centre * (1 - centre) / setting.features), LEAST_STEP)
        grids[setting, solver] = np.clip(centre + step * np.arange(-STEPS_EACH_WAY, STEPS_EACH_WAY + 1), 0, 1)
    return {curve: np.unique(grid.round(3)).tolist() for curve, grid in grids.items()}


def _pilot(seed: int, task: tuple[Setting, str, int]) -> float:
    """Bisect to about that spread, which narrows as the fraction nears 1. The 1.05 keeps it from reaching zero."""
    setting, solver, number = task
    trial, low, high = Trial(setting, seed, number), 0.0, setting.limit
    while high - low > 0.5 / math.sqrt(setting.features) * math.sqrt(1.05 - high):
        middle = (low + high) / 2
        low, high = (middle, high) if trial.attempt(middle, solver).exact else (low, middle)
    return (low + high) / 2
