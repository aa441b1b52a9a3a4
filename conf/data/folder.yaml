_target_: doa_torch.datasets.Folder
root: null
labels: null  # one table for all, with a column of subjects or a sheet for each
sfreq: null  # these six are as in read_recording
unit: null
channels: null
variable: null
gain: null
encoding: null
markers:  # your names for the two markers
  induction: [induction, LOC, loss of consciousness]
  recovery: [recovery, ROC, recovery of consciousness, return of consciousness]
classes: {}  # your names for 1 to 5, conscious and unconscious
