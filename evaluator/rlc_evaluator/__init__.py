"""Does a bank help? Problems, grading, cached runs of each arm, paired statistics and reports."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rlc_proto import old_names

if TYPE_CHECKING:
    from rlc_evaluator.evaluation import evaluate as evaluate
    from rlc_evaluator.problems import Problem as Problem

_LAZY = {"evaluate": "rlc_evaluator.evaluation", "Problem": "rlc_evaluator.problems"}

old_names.keep_importable()


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)
