"""Linear models. Every method here leaves the weights a sum of multiples of the inputs."""

import numpy as np

from repair_cli.core.floats import Array, epsilon, widen
from repair_cli.report import Progress
from repair_cli.training.objective import Objective
from repair_cli.training.recipe import Recipe

LEAST_SINGULAR = 1e-10  # of the largest; dividing by a smaller one would leave too few digits of float64
CONVERGED_SLOPE = 1e-9  # of the targets' scale
MOMENTUM = 0.9
STOCHASTIC_RATE = 0.125  # of 1 / curvature; the momentum makes each step about ten times as long
MOST_AVERAGED = 4  # rows; the rate counts on no more of a batch to even out its longest


def batches(recipe: Recipe, samples: int) -> list[Array]:
    """The rows of each SGD step: passes over the data, each in a new random order."""
    rng = np.random.default_rng([recipe.seed, 1])
    steps: list[Array] = []
    while len(steps) < recipe.steps:
        steps += np.array_split(rng.permutation(samples), max(samples // recipe.batch_size, 1))
    return steps[: recipe.steps]


def train_linear(inputs: Array, objective: Objective, recipe: Recipe, progress: Progress) -> Array:
    """(outputs, features) weights in float64."""
    if recipe.method == "min-norm":
        return _minimum_norm(inputs, objective.targets)
    inputs = widen(inputs)
    descend = _stochastic if recipe.method == "sgd" else _accelerated
    weights = descend(inputs, objective, recipe, progress)
    objective.require_descent(np.zeros_like(objective.targets), inputs @ weights.T)
    return weights


def curvature(inputs: Array) -> float:
    """The largest eigenvalue of X'X."""
    gram = inputs @ inputs.T if len(inputs) < inputs.shape[1] else inputs.T @ inputs
    return float(np.linalg.eigvalsh(gram)[-1]) or 1.0


def _minimum_norm(inputs: Array, targets: Array) -> Array:
    wide = widen(inputs)
    left, singular, _ = np.linalg.svd(wide, full_matrices=False)
    # A direction as weak as the rounding of the inputs is not in the data.
    kept = singular > singular[0] * max(epsilon(inputs.dtype), LEAST_SINGULAR)
    left, singular = left[:, kept], singular[kept]
    return (targets.T @ left / singular) @ ((left / singular).T @ wide)


def _accelerated(inputs: Array, objective: Objective, recipe: Recipe, progress: Progress) -> Array:
    """Gradient descent with Nesterov's momentum, which unscaled and uncentred inputs need."""
    rate = (
        1 / objective.curvature / curvature(inputs)
        if recipe.learning_rate is None
        else recipe.learning_rate / len(inputs)
    )
    weights = ahead = np.zeros((objective.targets.shape[1], inputs.shape[1]))
    age = 0
    for step in range(recipe.steps):
        slope = objective.slope(inputs @ ahead.T)
        if not np.abs(slope).max() > CONVERGED_SLOPE * objective.scale:
            return ahead
        gradient = slope.T @ inputs
        move = ahead - rate * gradient - weights
        age = 0 if np.vdot(gradient, move) > 0 else age + 1  # momentum that leads uphill starts again
        weights = weights + move
        ahead = weights + move * (age / (age + 3))
        progress("training", step + 1, recipe.steps)
    return weights


def _stochastic(inputs: Array, objective: Objective, recipe: Recipe, progress: Progress) -> Array:
    """Minibatch descent with momentum. The rate falls to zero in the second half, to settle the noise."""
    steps = batches(recipe, len(inputs))
    # A batch is as curved as the whole data, and as its longest row divided by its size.
    longest = float(np.vecdot(inputs, inputs).max()) / min(len(steps[-1]), MOST_AVERAGED)
    rate = recipe.learning_rate or STOCHASTIC_RATE / objective.curvature / (longest + curvature(inputs) / len(inputs))
    weights = np.zeros((objective.targets.shape[1], inputs.shape[1]))
    velocity = np.zeros_like(weights)
    for step, rows in enumerate(steps):
        batch = inputs[rows]
        velocity = MOMENTUM * velocity + objective.slope(batch @ weights.T, rows).T @ batch / len(rows)
        weights -= rate * min(2 - 2 * step / len(steps), 1) * velocity
        progress("training", step + 1, len(steps))
    return weights
