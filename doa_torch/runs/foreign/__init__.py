"""Predictions that other software has made."""
