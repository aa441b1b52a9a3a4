_target_: lightning.pytorch.loggers.TensorBoardLogger
name: logs
version: tensorboard
default_hp_metric: false
