"""The commands, one to a file. Only this package knows Hydra."""
