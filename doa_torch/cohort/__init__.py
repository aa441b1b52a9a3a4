"""Measures for each patient and phase, with no training."""
