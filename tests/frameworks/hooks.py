"""The hooks of docs/recipes.md, as a function."""

import torch


def record_inputs(model, x):
    inputs = {}
    hooks = [
        layer.register_forward_pre_hook(lambda _, seen, key=f"{name}.weight": inputs.update({key: seen[0].numpy()}))
        for name, layer in model.named_modules()
        if isinstance(layer, torch.nn.Linear)
    ]
    with torch.no_grad():
        model.eval()(x)
    for hook in hooks:
        hook.remove()
    return inputs
