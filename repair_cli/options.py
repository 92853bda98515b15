"""The named choices of each operation. They stand apart so that `--help` need not import NumPy."""

from collections.abc import Collection
from fnmatch import fnmatchcase

from repair_cli.errors import UsageError

KINDS = ("linear", "random-features", "network")
METHODS = ("min-norm", "gd", "sgd")
LOSSES = ("squared", "logistic", "hinge", "huber")
ACTIVATIONS = ("tanh", "relu")
# Those that a design can follow between two layers, the commonest first.
_LEAKY = ("leaky-relu", "leaky-relu-0.2", "leaky-relu-0.3")
FOLLOWED_ACTIVATIONS = ("relu", "tanh", "gelu", "gelu-tanh", "silu", "sigmoid", *_LEAKY, "identity")
DTYPES = ("float64", "float32", "float16", "bfloat16")
NOISES = ("normal", "cauchy", "replace", "bitflip", "zero", "nan", "burst")
BYTE_DAMAGE = ("flip", "hole", "garbage", "cut")
SOLVERS = ("auto", "highs")
LAYOUTS = ("out-in", "in-out")
EXPERIMENTS = ("linear", "mean-shift", "random-features", "network")


def matches_glob(name: str, glob: str) -> bool:
    """A tensor's own name always matches, even if it holds brackets."""
    return name == glob or fnmatchcase(name, glob)


def require(condition: object, message: str) -> None:
    if not condition:
        raise UsageError(message)


def require_choice(option: str, value: str | None, choices: Collection[str]) -> None:
    require(value is None or value in choices, f"{option} cannot be {value!r}; choose from {', '.join(choices)}")
