"""The one way from raw EEG to a prediction, shared by training, `predict` and the monitor."""
