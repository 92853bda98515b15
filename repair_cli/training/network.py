"""Networks without biases, by the paper's Algorithm 1.

The paper's factor 1/sqrt(p) is folded into the output weights, so that the saved layers need only a plain
forward pass. Every layer then starts at variance 1/inputs, and takes steps of gamma/inputs.
"""

from collections.abc import Sequence

import numpy as np

from repair_cli.core.activation import Activation
from repair_cli.core.floats import Array
from repair_cli.report import Progress
from repair_cli.training.linear import batches, curvature
from repair_cli.training.objective import Objective
from repair_cli.training.recipe import Recipe

CONVERGED_LOSS = 1e-12  # of the first
# The rate is halved when one step multiplies the loss by more than this. Batches make it jump by themselves.
LARGEST_RISE, LARGEST_RISE_IN_BATCHES = 1.1, 2


def train_jointly(
    inputs: Array, initial: Sequence[Array], objective: Objective, recipe: Recipe, progress: Progress
) -> list[Array]:
    """Descend on all layers at once, from their `initial` (outputs, inputs) weights."""
    network = _Network(inputs, initial, Activation(recipe.activation, recipe.centred), objective.scale)
    rate = recipe.learning_rate or network.safe_rate()
    steps = batches(recipe, len(inputs)) if recipe.method == "sgd" else None
    start = network.forward()
    first = previous = objective.value(start)
    for step in range(recipe.steps):
        network.descend(objective, rate, steps[step] if steps else None)
        loss = objective.value(network.forward())
        if not loss > CONVERGED_LOSS * first:
            break
        if recipe.learning_rate is None and loss > previous * (LARGEST_RISE_IN_BATCHES if steps else LARGEST_RISE):
            rate /= 2  # the curvature has grown since the start
        previous = loss
        progress("training", step + 1, recipe.steps)
    objective.require_descent(start, network.forward())
    return network.weights()


class _Network:
    """The first layer is kept as its initial weights plus multiples of the inputs, which is all that
    descent can make of it. With fewer samples than inputs, that makes a step far cheaper."""

    def __init__(self, inputs: Array, initial: Sequence[Array], activation: Activation, scale: float) -> None:
        self.inputs, self.activation, self.scale = inputs, activation, scale
        self.first = initial[0]
        self.later = [weights.copy() for weights in initial[1:]]
        self.initial_sums = inputs @ self.first.T
        self.multiples = np.zeros_like(self.initial_sums)
        self.kernel = inputs @ inputs.T if len(inputs) <= inputs.shape[1] else None
        self.length = float(np.vecdot(inputs, inputs).mean()) or 1.0  # the paper's d, for inputs of any scale

    def forward(self) -> Array:
        moved = self.inputs @ (self.inputs.T @ self.multiples) if self.kernel is None else self.kernel @ self.multiples
        self.sums = [self.initial_sums + moved]
        self.features = []
        for weights in self.later:
            self.features.append(self.activation(self.sums[-1]))
            self.sums.append(self.features[-1] @ weights.T)
        return self.sums[-1]

    def safe_rate(self) -> float:
        self.forward()
        later = sum(curvature(features) / features.shape[1] for features in self.features)
        return 1 / (curvature(self.inputs) / self.length + later)

    def descend(self, objective: Objective, rate: float, rows: Array | None) -> None:
        """The output layer moves first, and the others take their gradient through its new weights."""
        seen = np.ones((len(self.inputs), 1)) if rows is None else np.isin(np.arange(len(self.inputs)), rows)[:, None]
        features, output = self.features[-1], self.later[-1]
        output -= rate / features.shape[1] * (objective.slope(self.sums[-1]) * seen).T @ features
        slope = (objective.slope(features @ output.T) * seen) @ output / self.scale**2
        for depth in reversed(range(len(self.later) - 1)):
            slope = self.activation.backward(self.sums[depth + 1], slope)
            gradient = slope.T @ self.features[depth]
            slope = slope @ self.later[depth]
            self.later[depth] -= rate / gradient.shape[1] * gradient
        self.multiples -= rate / self.length * self.activation.backward(self.sums[0], slope)

    def weights(self) -> list[Array]:
        return [self.first + self.multiples.T @ self.inputs, *self.later]
