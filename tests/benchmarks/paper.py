"""Our half-way points beside the authors', and the pictures in docs/. Exits 1 if one does not match.

Their figures are interpolated from the simulation data that they published at github.com/jdlafferty/repair.
"""

import sys

from repair_cli.simulation import plots
from repair_cli.simulation.run import simulate
from tests.benchmarks.timing import row
from tests.helpers import ROOT

LINEAR = {
    123: 0.262,
    156: 0.335,
    204: 0.412,
    278: 0.486,
    400: 0.568,
    625: 0.653,
    1111: 0.737,
    2500: 0.826,
    10000: 0.912,
}
MEAN_SHIFT = dict(
    zip(
        (0, 0.047, 0.094, 0.141, 0.189, 0.236, 0.283, 0.424),
        (0.612, 0.584, 0.537, 0.508, 0.491, 0.48, 0.478, 0.468),
        strict=True,
    )
)
RANDOM_FEATURES = {278: 0.48, 400: 0.558, 625: 0.635, 1111: 0.723}
NETWORK = {156: 0.034, 204: 0.089, 278: 0.162, 400: 0.267, 625: 0.39, 1111: 0.516}
PICTURES = ROOT / "docs" / "pictures"


def check(simulations, theirs, within):
    matches = []
    for curve in (curve for simulation in simulations for curve in simulation.curves):
        if curve.solver == "highs" and (expected := theirs(curve)) is not None:
            matches.append(curve.half_way is not None and abs(curve.half_way - expected) <= within)
            row(curve.variant, curve.features, expected, f"{curve.half_way} ± {curve.uncertainty}", matches[-1])
    return all(matches)


def linear():
    simulation = simulate("linear", features=list(LINEAR)[:-1], trials=60, plot=PICTURES / "linear.png")
    plots.draw_limits(simulation, PICTURES / "limits.png", "png")
    largest = simulate("linear", features=[10_000], trials=12, solvers=["highs"])
    return check([simulation, largest], lambda curve: LINEAR[curve.features], 0.02)


def mean_shift():
    simulation = simulate("mean-shift", trials=40, solvers=["highs"], plot=PICTURES / "mean-shift.png")
    return check([simulation], lambda curve: MEAN_SHIFT[float(curve.variant.split()[1])], 0.03)


def random_features():
    settings = {"features": list(RANDOM_FEATURES), "trials": 20, "solvers": ["highs"]}
    simulation = simulate("random-features", **settings, plot=PICTURES / "random-features.png")
    return check([simulation], lambda curve: RANDOM_FEATURES[curve.features], 0.03)


def network():
    small = simulate("network", features=list(NETWORK)[:4], trials=8, solvers=["highs"], plot=PICTURES / "network.png")
    large = simulate("network", features=list(NETWORK)[4:], trials=4, solvers=["highs"], only="staged")
    return check([small, large], lambda curve: NETWORK[curve.features], 0.05)


if __name__ == "__main__":
    PICTURES.mkdir(exist_ok=True)
    row("model", "p", "the authors", "ours", "matches")
    results = [globals()[part]() for part in sys.argv[1:] or ["linear", "mean_shift", "random_features", "network"]]
    sys.exit(not all(results))
