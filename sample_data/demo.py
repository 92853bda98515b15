"""Train a network, then damage and repair it in each of the three ways: python demo.py FOLDER"""

import filecmp
import os
import shutil
import sys
from pathlib import Path

import numpy as np
from safetensors.numpy import load_file

from repair_cli.cli import run

DATA = Path(__file__).resolve().with_name("srbct.safetensors")
FIRST, SECOND = "layers.0.weight", "layers.1.weight"
TOP_EXPONENT_BIT = 0x40  # in the last byte of a float32


def main(folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    os.chdir(folder)
    shutil.copy(DATA, "genes.safetensors")
    heading("A model to break")
    say("We train a network to tell four kinds of tumour apart, from the genes of 63 patients.")
    command("train genes.safetensors --kind network -o model.safetensors --design design.safetensors")
    show_accuracy("model.safetensors")
    with_nothing_prepared()
    with_the_training_inputs()
    with_parity()
    say(f"The files are in {folder}, for you to try more.")


def with_nothing_prepared() -> None:
    heading("1. With nothing prepared")
    say("NumPy, PyTorch and Keras files carry checksums. We save the model as model.npz, and flip one bit in a copy.")
    weights = load_file("model.safetensors")
    np.savez("model.npz", **weights)
    content = bytearray(Path("model.npz").read_bytes())
    content[content.index(weights[SECOND].tobytes()) + 3] ^= TOP_EXPONENT_BIT
    Path("flipped.npz").write_bytes(content)
    say("One weight is now huge, and NumPy refuses to load the file.")
    command("verify flipped.npz", expected=1)
    command("repair flipped.npz -o unflipped.npz")
    show_accuracy("unflipped.npz")
    require_same_bytes("unflipped.npz", "model.npz")


def with_the_training_inputs() -> None:
    heading("2. With the training inputs")
    say("Now we add noise to half of all the weights. The design file holds the training inputs, and no weights.")
    command("corrupt model.safetensors --fraction 0.5 -o broken.safetensors")
    show_accuracy("broken.safetensors")
    command("repair broken.safetensors --design design.safetensors -o fixed.safetensors")
    show_accuracy("fixed.safetensors")
    command("verify fixed.safetensors --reference model.safetensors")


def with_parity() -> None:
    heading("3. With parity")
    say("Parity is a small file that can restore any model. We write it for a copy, while that is still sound.")
    copy = Path(shutil.copy("model.safetensors", "copy.safetensors"))
    command("protect copy.safetensors")
    say("Then the copy loses its last 3%, as in a download that broke off. It no longer loads.")
    os.truncate(copy, copy.stat().st_size * 97 // 100)
    command("repair copy.safetensors --in-place")
    show_accuracy("copy.safetensors")
    require_same_bytes("copy.safetensors", "model.safetensors")


def heading(title: str) -> None:
    say(f"{title}\n{'=' * len(title)}")


def say(text: str) -> None:
    print(f"{text}\n", flush=True)


def command(line: str, expected: int = 0) -> None:
    print(f"$ model-repair {line}", flush=True)
    if (code := run(line.split())) != expected:
        sys.exit(f"the demo expected exit code {expected}, and got {code}")
    print(flush=True)


def show_accuracy(path: str) -> None:
    data, weights = load_file(DATA), np.load(path) if path.endswith(".npz") else load_file(path)
    scores = np.tanh(data["X_test"] @ weights[FIRST].T) @ weights[SECOND].T
    say(f"Test accuracy of {path}: {np.mean(scores.argmax(axis=1) == data['y_test']):.0%}")


def require_same_bytes(repaired: str, original: str) -> None:
    if not filecmp.cmp(repaired, original, shallow=False):
        sys.exit(f"the demo expected {repaired} to equal {original}")
    say(f"{repaired} equals {original} byte for byte.")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
