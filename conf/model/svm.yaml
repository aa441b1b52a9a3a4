member:
  _target_: doa_torch.nn.LinearSVM
  C: 1.0
steps: 100
batch_size: 4096
lr: 0.6
