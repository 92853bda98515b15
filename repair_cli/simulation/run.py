"""Run an experiment."""

from collections.abc import Sequence
from contextlib import closing

import numpy as np

from repair_cli import options
from repair_cli.errors import operation
from repair_cli.formats.atomic import Staging
from repair_cli.formats.data import VALUE_LIMIT
from repair_cli.formats.pictures import picture_format
from repair_cli.formats.source import PathLike
from repair_cli.options import require, require_choice
from repair_cli.parallel import executor_for
from repair_cli.report import Progress, silent
from repair_cli.simulation import plots
from repair_cli.simulation.experiments import DEFAULT_TRIALS, Result, Setting, Trial, settings
from repair_cli.simulation.fractions import Grids, choose_fractions
from repair_cli.simulation.results import Curve, Point, Simulation, half_way, shifted


@operation
def simulate(
    experiment: str,
    *,
    samples: int = 50,
    features: Sequence[int] = (),
    fractions: Sequence[float] = (),
    trials: int | None = None,
    solvers: Sequence[str] = (),
    only: str = "",
    plot: PathLike | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Simulation:
    """Without `fractions`, each curve gets nine around the half-way point that a few pilot trials find."""
    require_choice("the experiment", experiment, options.EXPERIMENTS)
    trials = DEFAULT_TRIALS[experiment] if trials is None else trials
    require(min(samples, trials, *features) >= 1, "--samples, --features and --trials start at 1")
    require(all(0 <= fraction <= 1 for fraction in fractions), "--fraction must be from 0 to 1")
    require(seed >= 0, "--seed must not be negative")
    models = settings(experiment, samples, list(dict.fromkeys(features)))
    chosen = [setting for setting in models if only in setting.variant]
    require(chosen, f"--only {only} matches none of: {'; '.join(dict.fromkeys(s.variant for s in models))}")
    require(all(samples * s.inputs <= VALUE_LIMIT for s in chosen), "that is too large; lower --samples or --features")
    curves = [(setting, solver) for setting in chosen for solver in dict.fromkeys(solvers or ("highs", "auto"))]

    with Staging() as staging:
        picture = (staging.reserve(plot), picture_format(plot)) if plot else None
        with executor_for(jobs, scheduler, processes=True) as executor:
            grids = (
                dict.fromkeys(curves, tuple(sorted(set(fractions))))
                if fractions
                else choose_fractions(curves, seed, executor, progress)
            )
            results: dict[tuple[Setting, str, float], list[Result]] = {}
            tasks = [(setting, number) for number in range(trials) for setting in chosen]
            with closing(executor.map(_trial, (seed, grids), tasks)) as outcomes:
                for done, outcome in enumerate(outcomes, 1):
                    for key, result in outcome.items():
                        results.setdefault(key, []).append(result)
                    progress("trials", done, len(tasks))
        points = {curve: [_point(*curve, f, results[*curve, f]) for f in grids[curve]] for curve in curves}
        simulation = Simulation(
            experiment=experiment,
            seed=seed,
            points=tuple(point for curve in curves for point in points[curve]),
            curves=tuple(_curve(setting, points[setting, solver]) for setting, solver in curves if not setting.joint),
        )
        if picture:
            plots.draw(simulation, *picture)
            staging.commit()
    return simulation


def _trial(shared: tuple[int, Grids], task: tuple[Setting, int]) -> dict[tuple[Setting, str, float], Result]:
    (seed, grids), (setting, number) = shared, task
    trial = Trial(setting, seed, number)
    runs = [(solver, fraction) for (other, solver), grid in grids.items() if other == setting for fraction in grid]
    return {(setting, solver, fraction): trial.attempt(fraction, solver) for solver, fraction in runs}


def _point(setting: Setting, solver: str, fraction: float, results: Sequence[Result]) -> Point:
    errors = np.mean([result.squared_errors for result in results], axis=0)
    return Point(
        variant=setting.variant,
        samples=setting.samples,
        features=setting.features,
        fraction=fraction,
        solver=solver,
        trials=len(results),
        success=sum(result.exact for result in results) / len(results),
        coefficient_success=sum(result.exact_share for result in results) / len(results),
        shifted_fraction=round(shifted(fraction, setting.samples, setting.features), 4),
        squared_errors=tuple(errors.tolist()) if setting.joint else None,
    )


def _curve(setting: Setting, points: Sequence[Point]) -> Curve:
    centre, uncertainty = half_way(points)
    return Curve(
        variant=setting.variant,
        samples=setting.samples,
        features=setting.features,
        solver=points[0].solver,
        half_way=centre,
        uncertainty=uncertainty,
        limit=round(setting.limit, 4),
    )
