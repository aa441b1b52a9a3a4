# @package _global_
# A 0-100 index and a probability of consciousness, each second, from one frontal channel.
defaults:
  - override /filter: custom
  - override /features: depth_index_45hz
  - override /model: index_head
  - override /protocol: cross_subject

tasks: [index]
sfreq: 125
regions: frontal
filter:
  low: 0.16  # slow waves tell much, and a gentle edge settles within 5 s
  high: 47
  order: [1, 8]
windows:
  length_s: 2
  step_s: 1
  reject: [settling, noisy, amplitude, clipped, flat]
  smoothing:
    - {mean: 4}
    - {median: 7}
    - {mean: 12}
    - {median: 7, mean: 20}
    - {median: 7, mean: 40}
    - {median: 7, mean: 80}
    - {median: 7, mean: 160}
    - {median: 7, mean: 40, spread: true}
    - {mean: 30}
    - {mean: 60}
labels:
  bis_delay_s: 25
alarm:
  blocks: 2
  threshold: 0.6
robust: true
augment_hours: 110
memory_mb: 1024
