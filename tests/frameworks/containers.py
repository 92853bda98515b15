"""Small files in each framework's own container. To write them anew: python -m tests.frameworks.containers"""

import argparse
import collections
import os
from pathlib import Path

import numpy as np

SAVED = Path(__file__).parent / "saved"
# Each holds `weight()` under this name.
LAYERS = {
    "state.pt": "model.0.weight",
    "state-legacy.pt": "model.0.weight",
    "state-unchecked.pt": "model.0.weight",
    "module.pt": "0.weight",
    "module-legacy.pt": "0.weight",
    "script.pt": "0.weight",
    "dense.keras": "layers/dense/vars/0",
}
GRID = np.arange(1, 25, dtype=np.float32).reshape(4, 6)
TYPES = ["float64", "float16", "bfloat16", "float8_e4m3fn", "complex64", "int64", "int8", "uint16", "bool"]


def inputs():
    return np.random.default_rng(0).normal(size=(8, 160)).astype(np.float32)


def weight():
    """(3, 160), in the row space of the inputs."""
    return (np.random.default_rng(1).normal(size=(3, 8)) @ inputs() / 30).astype(np.float32)


def oddities():
    import torch

    def grid():
        return torch.tensor(GRID)

    tied, shared, split = grid(), grid(), grid()
    scales, zero_points = torch.ones(4, dtype=torch.float64), torch.zeros(4, dtype=torch.int64)
    return {
        "types": {name: grid().to(getattr(torch, name)) for name in TYPES},
        "tied": [tied, tied.view(4, 6)],
        "shared": {"whole": shared, "turned": shared.T, "rows": shared[1:3]},
        "split": (split[:, ::2], split[:, 1::2]),
        "turned": grid().T,
        "expanded": grid()[:1].expand(3, 6),
        "scalar": torch.tensor(2.5),
        "empty": torch.zeros(0, 3),
        "parameter": torch.nn.Parameter(grid()),
        "quantised": torch.quantize_per_channel(grid(), scales, zero_points, 0, torch.qint8),
        "coo": grid().to_sparse(),
        "csr": grid().to_sparse_csr(),
        "numpy": {"plain": GRID.copy(), "fortran": np.asfortranarray(GRID), "big": GRID.astype(">f8")},
        "unknown": argparse.Namespace(rate=0.1, seen={1, 2}, best=np.float64("inf"), inner=grid()),
        "queue": collections.deque([grid()]),
        1: grid(),
        "1": grid(),
    }


def write_torch(folder):
    import torch

    model = torch.nn.Sequential(torch.nn.Linear(160, 3, bias=False), torch.nn.BatchNorm1d(3)).eval()
    optimizer = torch.optim.Adam(model[1].parameters())
    model(torch.tensor(inputs())).square().sum().backward()
    optimizer.step()
    model.zero_grad()
    model[0].weight.data = torch.tensor(weight())
    state = {"epoch": 3, "model": model.state_dict(), "optimizer": optimizer.state_dict()}
    for name, value in {"state": state, "module": model, "oddities": oddities()}.items():
        torch.save(value, folder / f"{name}.pt")
        torch.save(value, folder / f"{name}-legacy.pt", _use_new_zipfile_serialization=False)
    torch.save(oddities(), folder / "oddities-protocol-5.pt", pickle_protocol=5)
    torch.save({"weight": torch.tensor(weight())}, folder / "linear.pt")
    torch.serialization.set_crc32_options(False)
    torch.save(state, folder / "state-unchecked.pt")
    torch.serialization.set_crc32_options(True)
    torch.jit.script(model).save(folder / "script.pt", _extra_files={"note": "kept"})


def write_keras(folder):
    os.environ["KERAS_BACKEND"] = "torch"
    import keras

    model = keras.Sequential([keras.Input((160,)), keras.layers.Dense(3, use_bias=False)])
    model.set_weights([weight().T])
    model.save(folder / "dense.keras")


if __name__ == "__main__":
    write_torch(SAVED)
    write_keras(SAVED)
