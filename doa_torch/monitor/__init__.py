"""A model on a live stream."""
