"""What to do with a file that we do not read, to follow its name. In code to paste, PATH stands for the file."""

# Checkpoints nest their tensors in dictionaries and lists, and scikit-learn keeps its arrays in attributes.
_CHILDREN = "v.items() if isinstance(v, dict) else enumerate(v) if isinstance(v, (list, tuple)) else {otherwise}"
_FLATTEN = (
    "flat = lambda v, n='': [(n[1:] or 'weight', {copy})] if {is_leaf} else "
    "[p for k, x in ({children}) for p in flat(x, f'{{n}}.{{k}}')]"
)
_PICKLE = "is a pickle, which can run code and is never loaded; if you trust it, convert it: "
JOBLIB = _PICKLE + "; ".join(
    [
        "import joblib, numpy, safetensors.numpy",  # joblib reads plain pickles too
        _FLATTEN.format(
            copy="numpy.array(v, order='C')",
            is_leaf="isinstance(v, (numpy.ndarray, numpy.number)) and v.dtype.kind in 'biuf'",
            children=_CHILDREN.format(otherwise="getattr(v, '__dict__', {}).items()"),
        ),
        "safetensors.numpy.save_file(dict(flat(joblib.load(PATH))), 'model.safetensors')",
    ]
)
LFS_POINTER = "is a Git LFS pointer, not the file itself; run `git lfs pull`"
TABLE = "is a table of text, such as CSV, not a model; give it to `train` or `design` as the data"
