"""A user's own grader, named as MODULE:FUNCTION. It is only ever named by the user, never by a bank."""

import importlib
import inspect
import sys
from pathlib import Path

import numpy as np

from rlc_proto.errors import InvalidInput, first_line


class CustomGrader:
    """The function is called as `function(output, gold)`, and with `question=` too if it has that parameter.

    MODULE is looked for in the current folder and among the installed ones, or is the path of a .py file.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        module, _, attribute = name.rpartition(":")
        if not module or not attribute.isidentifier():
            raise InvalidInput(f"the grader {name!r} must be MODULE:FUNCTION, as in checks:same_city")
        folder = Path(module).parent if module.endswith(".py") else Path()
        sys.path.insert(0, place := str(folder.resolve()))
        try:
            importlib.invalidate_caches()
            loaded = importlib.import_module(Path(module).stem if module.endswith(".py") else module)
        except Exception as error:
            raise InvalidInput(f"can't import the grader {name}: {type(error).__name__}: {first_line(error)}") from None
        finally:
            sys.path.remove(place)
            sys.path.append(place)  # for what it imports when called, where it can hide nothing of ours
        function = getattr(loaded, attribute, None)
        if not callable(function):
            raise InvalidInput(f"{getattr(loaded, '__file__', None) or module} has no function {attribute!r}")
        self._function = function
        try:
            signature = inspect.signature(function)
        except ValueError:  # some built-in functions have none
            signature = inspect.signature(lambda output, gold: None)
        self._wants_question = "question" in signature.parameters
        try:
            signature.bind("", "", **self._extras(""))
        except TypeError:
            raise InvalidInput(f"the grader {name} must take (output, gold), but takes {signature}") from None

    def __call__(self, output: str, gold: str, question: str = "") -> bool:
        about = f"the output {output!r:.60} and the gold {gold!r:.60}"
        try:
            verdict = self._function(output, gold, **self._extras(question))
        except Exception as error:
            cause = f"{type(error).__name__}: {first_line(error)}"
            raise InvalidInput(f"the grader {self.name} failed on {about}: {cause}") from error
        if not isinstance(verdict, int | float | np.bool_ | np.number) or verdict not in (0, 1):
            raise InvalidInput(f"the grader {self.name} returned {verdict!r:.60} for {about}, not True or False")
        return bool(verdict)

    def _extras(self, question: str) -> dict[str, str]:
        return {"question": question} if self._wants_question else {}
