# @package _global_
# Predicted depth before and after each kind of annotated event.
defaults:
  - moca2009

study:
  _target_: doa_torch.studies.events.events
  ignore: [click]
