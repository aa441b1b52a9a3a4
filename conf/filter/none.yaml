# The EEG as it was recorded.
