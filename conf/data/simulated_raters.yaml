defaults: [simulated]
n_raters: 2
duration_s: 3600
channels: [Fp1]
