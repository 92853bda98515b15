"""Draw docs/pictures/damage.png: one file with flipped bits, a hole and a cut, as `verify --plot` finds them."""

import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
from safetensors.numpy import save

import repair_cli
from tests.helpers import ROOT

BLOCK = 4096  # bytes


def main():
    rng = np.random.default_rng(0)
    names = ("embeddings", "layers.0.attention", "layers.0.mlp", "layers.1.attention", "layers.1.mlp")
    tensors = {f"{name}.weight": rng.normal(0, 0.02, (1000, 500)).astype("f4") for name in names}
    tensors["embeddings.weight"].view("u4").flat[rng.integers(500_000, size=25)] ^= 1 << 30
    data = bytearray(save(tensors))
    data[1200 * BLOCK : 1260 * BLOCK] = bytes(60 * BLOCK)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("model.safetensors").write_bytes(data[: int(0.92 * len(data))])
        repair_cli.verify("model.safetensors", plot=ROOT / "docs/pictures/damage.png")


if __name__ == "__main__":
    main()
