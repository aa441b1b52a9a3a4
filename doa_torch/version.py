"""It has a file of its own, so that no part has to import the whole package for it."""

__version__ = "0.4.0"
