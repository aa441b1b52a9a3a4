defaults: [default]
accelerator: gpu
