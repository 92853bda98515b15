"""GGUF files, written and read by the format's own package."""

import gguf
import ml_dtypes
import numpy as np

TYPES = gguf.GGMLQuantizationType


def save(path, arrays, quantised=None, alignment=None, tokens=("a", "b"), **options):
    """`quantised` gives some of the arrays a block type."""
    writer = gguf.GGUFWriter(path, "llama", **options)
    if alignment:
        writer.add_custom_alignment(alignment)
    writer.add_token_list(list(tokens))
    writer.add_token_scores([0.5] * len(tokens))
    for name, values in arrays.items():
        if kind := (quantised or {}).get(name):
            writer.add_tensor(name, gguf.quantize(values, kind), raw_dtype=kind)
        elif values.dtype == ml_dtypes.bfloat16:
            writer.add_tensor(name, values.view(np.uint16), raw_dtype=TYPES.BF16)
        else:
            writer.add_tensor(name, values)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def load(path):
    return {tensor.name: np.array(tensor.data) for tensor in gguf.GGUFReader(path).tensors}
