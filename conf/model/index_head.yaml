member:
  _target_: doa_torch.nn.MLP
  hidden: [32, 32]
  activation: silu
n_members: 4
draw: bootstrap
steps: 3000
batch_size: 128
lr: 0.005
weight_decay: 0.2
