pe:
  _target_: doa_torch.nn.PermutationEntropy
  order: 3
  delay: 1
  normalize: true
