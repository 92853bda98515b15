- id: model-repair
  name: model-repair verify
  description: Refuse to commit a model file that is damaged.
  language: python
  entry: model-repair verify
  # So that a file name may begin with a dash. It is not in `entry`, where it would turn a user's options into names.
  args: [--]
  # The hook has an environment of its own, which would otherwise lack the readers of these two formats.
  additional_dependencies: [".[gguf,onnx]"]
  # A .bin file may be anything, so only the names of weights count. The files that the Hugging Face Trainer writes as
  # scheduler.pt and scaler.pt hold no tensors.
  files: |
    (?xi)
    ^(?!(.*/)?(scheduler|scaler)\.pt$)
    (
        .*\.(safetensors|pt|pth|ckpt|keras|h5|hdf5|npz|gguf|onnx)
      | .*(pytorch|adapter)_model[^/]*\.bin
      | .*\.(safetensors|bin)\.index(\.\w+)?\.json
    )$
  # One process already uses every core.
  require_serial: true
