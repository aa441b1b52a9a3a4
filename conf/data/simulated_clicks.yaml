defaults: [simulated]
n_subjects: 4
sfreq: 4000
channels: [Fp1]
clicks: true
