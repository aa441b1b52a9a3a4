beta_ratio:
  _target_: doa_torch.nn.BetaRatio
