"""What the shapes and names of a model's tensors allow: which could be a layer's weights, and which its bias."""

import re
from collections.abc import Container

from repair_cli.evidence.design.view import View, is_bias, views_of
from repair_cli.formats.tensors import Store

# An optimiser's momentum is a sum of gradients, so it lies in the row space even where the weights do not.
_OPTIMISER_STATE = re.compile(r"optimi[sz]er|exp_avg|momentum|velocity", re.IGNORECASE)
# How the frameworks name a weight, and then its bias.
_BIAS_NAMES = (
    (r"weights?(?=[^/.]*$)", "bias"),
    (r"weights(?=[^/.]*$)", "biases"),
    (r"kernel(?=[^/.]*$)", "bias"),
    (r"coef(?=[^/]*$)", "intercept"),
    (r"vars/0$", "vars/1"),
    (r"(?<![a-zA-Z])[wW](?=_?\d*$)", "b"),
)
MOST_UNNAMED_BIASES = 4  # each costs a survey


def weights_on(model: Store, width: int, taken: Container[str], layout: str | None = None) -> list[list[View]]:
    """The views of each tensor that could take `width` inputs, in the order of their names' numbers."""
    found = []
    for name in sorted(model.tensors, key=_natural):
        tensor = model.tensors[name]
        views = [view for view in views_of(tensor, width) if layout in (None, view.layout)]
        if views and name not in taken and not tensor.alias_of and not _OPTIMISER_STATE.search(name):
            found.append(views)
    return found


def is_matrix(views: list[View]) -> bool:
    """A vector may be a single unit, but is more often a bias or a normalisation's gain."""
    return len(views[0].tensor.shape) > 1


def named_bias(model: Store, view: View) -> str | None:
    for pattern, replacement in _BIAS_NAMES:
        name, replaced = re.subn(pattern, replacement, view.tensor.name)
        if replaced and name in model.tensors and is_bias(model.tensors[name], view.units):
            return name
    return None


def unnamed_biases(model: Store, view: View, taken: Container[str]) -> list[str]:
    """Vectors of the right length, of which only the fit can tell whether one is the bias."""
    names = (name for name in sorted(model.tensors, key=_natural) if name not in taken and name != view.tensor.name)
    fitting = [n for n in names if is_bias(model.tensors[n], view.units) and not _OPTIMISER_STATE.search(n)]
    return fitting[:MOST_UNNAMED_BIASES]


def _natural(name: str) -> list[str]:
    return [part.zfill(12) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]
