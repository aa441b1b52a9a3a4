"""Data sets: which recordings, of whom, with which labels."""
