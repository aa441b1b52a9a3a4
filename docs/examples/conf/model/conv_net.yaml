# From docs/examples: doa-torch train --config-dir conf model=conv_net features=none filter=custom
member:
  _target_: conv_net.ConvNet  # n_chans and n_outputs are filled in
  n_filters: 4
steps: 100
batch_size: 32
lr: 0.03
