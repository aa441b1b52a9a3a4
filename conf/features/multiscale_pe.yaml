multiscale_pe:
  _target_: doa_torch.nn.MultiscalePermutationEntropy
  scales: [1, 2, 3, 4, 5]
  order: 3
  delay: 1
