composite_pe:
  _target_: doa_torch.nn.CompositePermutationEntropy
  tolerance: 0.5  # microvolts
