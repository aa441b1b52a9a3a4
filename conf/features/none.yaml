# The model takes the raw windows, (batch, n_regions, n_times).
