member:
  _target_: doa_torch.nn.MLP
  hidden: [48, 32]
  activation: silu
n_members: 8
draw: bootstrap
steps: 2000
batch_size: 128
lr: 0.005
weight_decay: 0.6
