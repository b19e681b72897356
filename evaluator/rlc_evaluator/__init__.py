"""Does a bank help? Problems, grading, cached runs of each arm, paired statistics and reports."""

from rlc_proto import old_names

old_names.keep_importable()
