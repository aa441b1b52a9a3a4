_target_: doa_torch.datasets.BIDS
root: null
exclude: null  # entities of the recordings to leave out, as [acq-tms]
channels: null  # these five are as in read_recording
sfreq: null
unit: null
gain: null
encoding: null
markers:  # your names for the two markers
  induction: [induction, LOC, loss of consciousness]
  recovery: [recovery, ROC, recovery of consciousness, return of consciousness]
classes: {sed: unconscious, sed2: unconscious}  # event or task names; "awake" is known
