"""The accuracy of the demo's tanh networks on the SRBCT test set: python accuracy.py MODEL..."""

import sys
from pathlib import Path

import numpy as np
from safetensors.numpy import load_file

data = load_file(Path(__file__).with_name("srbct.safetensors"))
for path in sys.argv[1:]:
    weights = load_file(path)
    scores = np.tanh(data["X_test"] @ weights["layers.0.weight"].T) @ weights["layers.1.weight"].T
    print(f"test accuracy of {Path(path).stem}: {np.mean(scores.argmax(axis=1) == data['y_test']):.0%}")
