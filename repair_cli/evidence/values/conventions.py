"""Tensors that hold Inf, or nothing but zeros, on purpose."""

import re

import numpy as np

from repair_cli.core.floats import widen
from repair_cli.formats.tensors import Store, Tensor

# A causal mask blocks nearly half of its entries. Far fewer could be strays that happen to lie on a short diagonal.
LEAST_BLOCKED_SHARE = 0.25
FEWEST_BLOCKED = 2  # a lone -Inf is a stray, unless the tensor's name says otherwise

_MASK = re.compile(r"(masks?|masked_bias)(:0)?$", re.IGNORECASE)  # not `mask_decoder.weight`, which is trained
_BIAS = re.compile(r"(logits_bias|position_bias_table)(:0)?$")  # matrices in BART and its kin, and in BEiT


def _parts(*names: str) -> re.Pattern[str]:
    """Matches any of `names` as whole parts of a tensor's name."""
    return re.compile(rf"(^|[._/])({'|'.join(names)})($|[./:])")


_NEW_ADAPTER = _parts(
    "lora_[Bb]|lora_embedding_A|lora_E|oft_[Rr]|boft_R",  # PEFT; for an embedding it is A that starts at zero
    r"lora[._]up|lora_linear_layer\.up",  # kohya and diffusers
    "hada_w2_[ab]|oft_blocks",  # LyCORIS
    "lora_(kernel|embeddings)_b",  # Keras
    "zero_convs|controlnet_(down_blocks|mid_block)",  # ControlNet
)
_OBSERVED_RANGE = _parts("min_val|max_val")  # PyTorch's quantisation, before it has seen data
_KRONECKER_FACTOR = re.compile(r"(.*lokr_w)([12])")  # PEFT starts the first at zero, and LyCORIS the second
_OPTIMISER_MOMENT = _parts(
    "exp_avg(_sq)?|exp_inf|momentum_buffer|square_avg|grad_avg|acc_delta|row_var|col_var",  # PyTorch
    r"state\.\d+\.sum",  # its Adagrad
    r"optimizer[./]vars[./]\d+|optimizer_weights[./].*[._/](m|v|vhat|rms|momentum|velocity|accumulator)",  # Keras
    r"opt_state[./](.*[./])?(mu|nu|trace)",  # Optax
)


def is_matrix(tensor: Tensor) -> bool:
    """A vector may well be all zeros, and so may one with axes added to broadcast it, as a class token has."""
    long_axes = sum(length > 1 for length in tensor.shape)
    return long_axes > 1 or (long_axes == 1 and len(tensor.shape) == 2)


def is_bound(model: Store, name: str) -> bool:
    """Whether a tensor of nothing but Inf is a starting value: a graph's constant, a best loss, an observer's range."""
    tensor = model.tensors[name]
    if tensor.size > 1:
        return bool(_OBSERVED_RANGE.search(name))
    return not tensor.shape or bool(widen(model.read(name)) == -np.inf)


def why_zero(model: Store, name: str) -> str | None:
    """The convention by which this wholly zero matrix is meant to be so, if there is one."""
    if _MASK.search(name):
        return "wholly zero, as a mask is that hides nothing"
    if _BIAS.search(name):
        return "wholly zero, as a bias is until it is trained"
    if _OPTIMISER_MOMENT.search(name):
        return "wholly zero, as an optimiser's moment is until it sees a gradient"
    if _NEW_ADAPTER.search(name) or _has_nonzero_cofactor(model, name):
        return "wholly zero, as in a new adapter; if this one was trained, it has been wiped"
    return None


def _has_nonzero_cofactor(model: Store, name: str) -> bool:
    if not (factor := _KRONECKER_FACTOR.match(name)):
        return False
    cofactor = factor[1] + ("2" if factor[2] == "1" else "1")
    others = (tensor for tensor in model.tensors.values() if tensor.name.startswith(cofactor) and not tensor.missing)
    return any(model.read(tensor.name, index).any() for tensor in others for index in tensor.pieces())


def is_mask(model: Store, name: str, strays: int = 0) -> bool:
    """Whether the -Inf in a tensor make a mask to add to attention scores or logits, but for so many other strays."""
    tensor = model.tensors[name]
    blocked = zeros = ones = 0
    for index in tensor.pieces():
        values = widen(model.read(name, index))
        blocked += int(np.count_nonzero(values == -np.inf))
        zeros += int(np.count_nonzero(values == 0))
        ones += int(np.count_nonzero(values == 1))
    if _MASK.search(name) and blocked + zeros + ones + strays == tensor.size:
        return True
    if blocked < FEWEST_BLOCKED or blocked + strays == tensor.size:
        return False
    if blocked + zeros + strays == tensor.size:
        return True
    return blocked >= LEAST_BLOCKED_SHARE * tensor.size and _blocks_whole_diagonals(model, name)


def _blocks_whole_diagonals(model: Store, name: str) -> bool:
    """As a causal or sliding-window mask does, whatever position bias its other entries hold."""
    tensor = model.tensors[name]
    if len(tensor.shape) < 2 or min(tensor.shape[-2:]) < 2:
        return False
    height, width = tensor.shape[-2:]
    some_blocked, some_open = np.zeros((2, height + width), bool)
    for index in tensor.pieces():
        rows, columns = tensor.bounds(index)[-2:]
        diagonals = np.asarray(columns) - np.asarray(rows)[:, None] + height
        blocked = (widen(model.read(name, index)) == -np.inf).reshape(-1, *diagonals.shape)
        some_blocked[diagonals[blocked.any(axis=0)]] = True
        some_open[diagonals[~blocked.all(axis=0)]] = True
    return not (some_blocked & some_open).any()
