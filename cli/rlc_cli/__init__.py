"""The `rlc` and `rlc-bank` commands. They parse, wire together and print, and import what is slow only when run."""

from rlc_proto import old_names

old_names.keep_importable()
