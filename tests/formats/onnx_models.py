"""ONNX models, written and read by the format's own package."""

import hashlib
from pathlib import Path

import onnx
from onnx import helper, numpy_helper

FORMS = ("initializer", "typed", "constant", "branch", "external")


def tensor(name, values, typed=False):
    if not typed:
        return numpy_helper.from_array(values, name)
    return helper.make_tensor(name, helper.np_dtype_to_tensor_dtype(values.dtype), values.shape, values.ravel())


def model_of(nodes=(), initializers=(), inputs=(), outputs=()):
    graph = helper.make_graph(list(nodes), "model", list(inputs), list(outputs), list(initializers))
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 18)], ir_version=9)


def save_linear(path, weight, form="initializer", others=()):
    """y = x @ weight.T, with the weight kept in one of FORMS. `branch` is a typed constant in a subgraph."""
    kind = helper.np_dtype_to_tensor_dtype(weight.dtype)

    def value(name, width):
        return helper.make_tensor_value_info(name, kind, [None, width])

    stored = tensor("weight", weight, typed=form in ("typed", "branch"))
    constant = helper.make_node("Constant", [], ["weight"], value=stored)
    product = helper.make_node("Gemm", ["x", "weight"], ["product" if form == "branch" else "y"], transB=1)
    nodes = [constant, product] if form in ("constant", "branch") else [product]
    if form == "branch":
        taken = helper.make_graph(nodes, "taken", [], [value("product", len(weight))])
        other = helper.make_graph([helper.make_node("Neg", ["x"], ["minus"])], "other", [], [value("minus", None)])
        always = helper.make_node("Constant", [], ["yes"], value=helper.make_tensor("", onnx.TensorProto.BOOL, [], [1]))
        nodes = [always, helper.make_node("If", ["yes"], ["y"], then_branch=taken, else_branch=other)]
    initializers = [*others, *([] if form in ("constant", "branch") else [stored])]
    model = model_of(nodes, initializers, [value("x", weight.shape[1])], [value("y", len(weight))])
    Path(path).parent.mkdir(exist_ok=True)
    onnx.save(model, path, save_as_external_data=form == "external", location="weights.data", size_threshold=0)


def set_external_key(path, key, value):
    model = onnx.load(path, load_external_data=False)
    for stored in model.graph.initializer:
        pair = next((pair for pair in stored.external_data if pair.key == key), None) or stored.external_data.add()
        pair.key, pair.value = key, value
    Path(path).write_bytes(model.SerializeToString())


def sha1(path):
    return hashlib.sha1(Path(path).read_bytes()).hexdigest()


def weight_of(model):
    """The TensorProto of a model from `save_linear`."""
    attributes = [attribute for node in model.graph.node for attribute in node.attribute]
    attributes += [inner for attribute in attributes for node in attribute.g.node for inner in node.attribute]
    return next(t for t in (*model.graph.initializer, *(a.t for a in attributes)) if t.name == "weight")


def load_weight(path):
    return numpy_helper.to_array(weight_of(onnx.load(path)))
