"""A trained model on a recording or a live stream."""
