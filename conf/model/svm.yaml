member:
  _target_: doa_torch.nn.LinearSVM
  C: 1.0
steps: 700  # classes that barely overlap need this many
batch_size: 4096
lr: 0.3
