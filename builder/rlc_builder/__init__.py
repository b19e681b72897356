"""Making banks: the paper's recipe, fitted values, teaching, tuning, routers, and the teachers behind them."""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from rlc_proto import old_names

if TYPE_CHECKING:
    from rlc_builder.api import build as build
    from rlc_builder.api import refit as refit
    from rlc_builder.teaching.forgetting import forget as forget
    from rlc_builder.teaching.listing import diff_fixes as diff_fixes
    from rlc_builder.teaching.listing import find_fix as find_fix
    from rlc_builder.teaching.listing import list_fixes as list_fixes
    from rlc_builder.teaching.listing import preview as preview
    from rlc_builder.teaching.requests import FixEdit as FixEdit
    from rlc_builder.teaching.teach import prepare as prepare
    from rlc_builder.teaching.teach import teach as teach
    from rlc_evaluator.problems import Problem as Problem
    from rlc_proto.fixes import Fix as Fix

_LAZY = {
    "refit": "rlc_builder.api",
    "teach": "rlc_builder.teaching.teach",
    "prepare": "rlc_builder.teaching.teach",
    "FixEdit": "rlc_builder.teaching.requests",
    "Fix": "rlc_proto.fixes",
    **dict.fromkeys(("list_fixes", "find_fix", "diff_fixes", "preview"), "rlc_builder.teaching.listing"),
    "forget": "rlc_builder.teaching.forgetting",
    "Problem": "rlc_evaluator.problems",
}


class _BuildModule(ModuleType):
    """`rlc_builder.build` is a module that programs import from, and also the function `rlc_builder.api.build`."""

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return import_module("rlc_builder.api").build(*arguments, **options)


class _Package(ModuleType):
    def __setattr__(self, name: str, value: Any) -> None:
        if name == "build" and isinstance(value, ModuleType):  # as the import system binds the submodule
            value.__class__ = _BuildModule
        super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package
old_names.keep_importable()


def __getattr__(name: str) -> Any:
    if name == "build":
        return import_module("rlc_builder.build")
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)
