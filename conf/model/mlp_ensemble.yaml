member:
  _target_: doa_torch.nn.MLP
  hidden: [5]
  activation: sigmoid
n_members: 2500
keep: 0.01
draw: balanced
per_class: 64
steps: 300
batch_size: 40
lr: 0.03
