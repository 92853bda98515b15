"""The losses, and the responses as each one wants them."""

import json
from dataclasses import dataclass

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.errors import UsageError
from repair_cli.options import require

CLASS_LIMIT = 50_000  # each is an output, and so a column of the targets


@dataclass(frozen=True)
class Objective:
    """A loss, summed over outputs."""

    loss: str
    targets: Array  # (samples, outputs)
    labels: Array | None  # each sample's position in `classes`
    classes: Array | None
    scale: float  # of the targets

    @classmethod
    def of(cls, loss: str, responses: Array) -> "Objective":
        """Integer or text labels give one output a class, in sorted order."""
        labels = classes = None
        if responses.dtype.kind in "biuU" and responses.shape[1] == 1:
            classes, labels = np.unique(responses[:, 0], return_inverse=True)
            require(
                len(classes) <= CLASS_LIMIT,
                "an integer or text y is class labels, and there are too many; save it as floats",
            )
            targets = (labels[:, None] == np.arange(len(classes))).astype(np.float64)
        else:
            targets = responses.astype(np.float64)
        if loss in ("logistic", "hinge"):
            require(np.isin(targets, (-1, 0, 1)).all(), f"{loss} loss needs class labels; save y as integers")
            targets = np.where(targets > 0, 1.0, -1.0)
        scale = 1.0 if labels is not None else float(np.sqrt(np.mean(targets**2))) or 1.0
        return cls(loss, targets, labels, classes, scale)

    @property
    def metadata(self) -> dict[str, str]:
        """For the model's file: the class of each output, as a JSON list."""
        if self.classes is None:
            return {}
        classes = self.classes if self.classes.dtype.kind == "U" else self.classes.astype(int)
        return {"classes": json.dumps(classes.tolist())}

    @property
    def curvature(self) -> float:
        """A bound on the second derivative, which sets the step size. The hinge has none, and does well with 1."""
        return 0.25 if self.loss == "logistic" else 1.0

    def value(self, scores: Array) -> float:
        error, margin = np.abs(scores - self.targets), scores * self.targets
        match self.loss:
            case "squared":
                losses = error**2 / 2
            case "huber":
                inner = np.minimum(error, self.scale)
                losses = inner * (error - inner / 2)
            case "logistic":
                losses = np.logaddexp(0, -margin)
            case _:
                losses = np.maximum(1 - margin, 0)
        return float(losses.sum() / len(scores))

    def slope(self, scores: Array, rows: Array | slice = slice(None)) -> Array:
        """The derivative by the scores of these rows."""
        targets = self.targets[rows]
        match self.loss:
            case "squared":
                return scores - targets
            case "huber":
                return np.clip(scores - targets, -self.scale, self.scale)
            case "logistic":
                return -targets * (1 - np.tanh(scores * targets / 2)) / 2
            case _:
                return -targets * (scores * targets < 1)

    def accuracy(self, scores: Array) -> float | None:
        return None if self.labels is None else float(np.mean(scores.argmax(axis=1) == self.labels))

    def require_descent(self, start: Array, end: Array) -> None:
        if not self.value(end) <= 2 * self.value(start):
            raise UsageError("training diverged; lower --learning-rate, or leave it out")
