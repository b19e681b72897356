"""A file for each command of `rlc-bank`."""
