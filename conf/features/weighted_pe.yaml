weighted_pe:
  _target_: doa_torch.nn.WeightedPermutationEntropy
  order: 3
  delay: 1
