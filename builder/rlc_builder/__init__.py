"""Making banks: the paper's recipe, fitted values, teaching, tuning, routers, and the teachers behind them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rlc_proto import old_names

if TYPE_CHECKING:
    from rlc_builder.teaching.forgetting import forget as forget
    from rlc_builder.teaching.teach import teach as teach
    from rlc_evaluator.problems import Problem as Problem

_LAZY = {
    "teach": "rlc_builder.teaching.teach",
    "forget": "rlc_builder.teaching.forgetting",
    "Problem": "rlc_evaluator.problems",
}

old_names.keep_importable()


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)
