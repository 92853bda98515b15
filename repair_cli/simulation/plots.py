"""Pictures of a simulation."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from repair_cli.formats.pictures import drawing
from repair_cli.simulation.results import Point, Simulation

_LINES = {"highs": "--", "auto": "-"}
_SOLVERS = {"highs": "median regression (the paper)", "auto": "model-repair's default"}


def draw(simulation: Simulation, path: Path, kind: str) -> None:
    def of(prefix: str) -> list[Point]:
        return [point for point in simulation.points if point.variant.startswith(prefix)]

    panels: list[tuple[str, Callable[..., None], list[Point]]]
    match simulation.experiment:
        case "linear":
            paper = [point for point in of("") if point.solver == "highs"] or of("")
            panels = [
                ("Whole model", _success, of("")),
                ("Each coefficient", _coefficients, of("")),
                ("Shifted curves", _shifted, paper),
            ]
        case "mean-shift":
            panels = [("Inputs with a mean", _success, of(""))]
        case "random-features":
            panels = [("tanh features", _success, of("tanh")), ("Centred ReLU features", _success, of("relu"))]
        case _:
            panels = [
                ("Staged network", _success, of("staged")),
                ("Joint network, hidden layer", partial(_errors, 0), of("joint")),
                ("Joint network, output layer", partial(_errors, 1), of("joint")),
            ]
    panels = [panel for panel in panels if panel[2]]
    with drawing(path, kind, (8, 3.3 * len(panels)), math=True) as figure:
        for axes, (title, paint, points) in zip(figure.subplots(len(panels), squeeze=False)[:, 0], panels, strict=True):
            paint(axes, points)
            axes.set_title(f"{title}, n = {points[0].samples}", loc="left")
            axes.grid(alpha=0.25)


def draw_limits(simulation: Simulation, path: Path, kind: str) -> None:
    """The half-way points of a linear experiment, under the most that any method could survive."""
    with drawing(path, kind, (7, 3.6), dpi=110, math=True) as figure:
        axes = figure.subplots()
        ratios = [curve.features / curve.samples for curve in simulation.curves]
        span = np.geomspace(min(ratios), max(ratios))
        axes.plot(span, 1 - 1 / span, ":", color="0.3", label="the limit, 1 - n/p")
        for solver, colour in (("auto", "C0"), ("highs", "C1")):
            curves = [curve for curve in simulation.curves if curve.solver == solver and curve.half_way]
            heights = np.array([curve.half_way for curve in curves])
            axes.plot(
                [c.features / c.samples for c in curves],
                heights,
                "o" + _LINES[solver],
                color=colour,
                label=_SOLVERS[solver],
            )
        axes.set(
            xscale="log", ylim=(0, 1), xlabel="weights for each training sample, p/n", ylabel="share of weights damaged"
        )
        axes.set_title("The damage that half the trials survive exactly", loc="left")
        ticks = [tick for tick in (2, 3, 5, 10, 20, 50, 100, 200) if 0.9 * span[0] <= tick <= span[-1]]
        axes.set_xticks(ticks, map(str, ticks))
        axes.minorticks_off()
        axes.yaxis.set_major_formatter("{x:.0%}")
        axes.grid(alpha=0.25)
        axes.legend(loc="lower right", frameon=False)


def _success(axes: Any, points: Sequence[Point]) -> None:
    _curves(axes, points, lambda p: (p.fraction, p.success))
    axes.set(xlabel="fraction damaged", ylabel="trials repaired exactly", ylim=(-0.03, 1.03))


def _coefficients(axes: Any, points: Sequence[Point]) -> None:
    _curves(axes, points, lambda p: (p.fraction, p.coefficient_success))
    axes.set(xlabel="fraction damaged", ylabel="weights right afterwards", ylim=(-0.03, 1.03))


def _shifted(axes: Any, points: Sequence[Point]) -> None:
    _curves(axes, points, lambda p: (p.shifted_fraction, p.success))
    axes.set(xlabel="fraction + 0.085 j - 0.5, where p/n = 200/j²", ylabel="trials repaired exactly", xlim=(0.2, 0.8))


def _errors(layer: int, axes: Any, points: Sequence[Point]) -> None:
    _curves(axes, points, lambda p: (p.fraction, (p.squared_errors or ())[layer]))
    axes.set(xlabel="fraction damaged", ylabel="mean squared error", yscale="log")


def _curves(axes: Any, points: Sequence[Point], measure: Callable[[Point], tuple[float, float]]) -> None:
    """A colour for each model, and a line style for each solver."""
    from matplotlib import colormaps

    named = len({point.variant for point in points}) > 1
    lines: dict[tuple[str, str], list[tuple[float, float]]] = {}
    for point in points:
        model = f"p = {point.features}" + f", {point.variant.split(', ')[-1]}" * named
        lines.setdefault((model, point.solver), []).append(measure(point))
    models = list(dict.fromkeys(model for model, _ in lines))
    colours = dict(zip(models, colormaps["turbo"](np.linspace(0.07, 0.95, len(models))), strict=True))
    for (model, solver), positions in lines.items():
        axes.plot(*zip(*positions, strict=True), _LINES[solver], color=colours[model], marker=".")
    for model in models:
        axes.plot([], [], "o", color=colours[model], label=model)
    for solver in dict.fromkeys(solver for _, solver in lines):
        axes.plot([], [], _LINES[solver], color="0.3", label=f"--solver {solver}")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
