# A new head on an encoder of your own. Name its class, the width of its output, and the file of its weights.
member:
  _target_: doa_torch.nn.Probe
  encoder:
    _target_: null
  n_features: null
  frozen: true  # false: the encoder is fine-tuned
raw: true
draw: bootstrap
steps: 500
lr: 0.01
