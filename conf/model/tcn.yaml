# A causal temporal convolutional net with a label for every window. With features=none it takes raw EEG.
member:
  _target_: doa_torch.nn.TCN
  hidden: 32
  n_layers: 6  # it looks back 64 windows
  dropout: 0.0
context: 64
dense: true
draw: bootstrap
steps: 600
batch_size: 32
lr: 0.005
weight_decay: 0.3
