"""Groups of options that several commands share. Each group reaches its command as one value."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def bundle(name: str, kind: Any, *options: Decorator) -> Decorator:
    """Adds `options` to a command, and passes them as the argument `name`: a dataclass with a field for each.

    A field that has no option keeps its default.
    """

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def bundled(**given: Any) -> Any:
            value = kind(
                **{field.name: given.pop(field.name) for field in dataclasses.fields(kind) if field.name in given}
            )
            return command(**given, **{name: value})

        decorated: Callable[..., Any] = bundled
        for option in reversed(options):
            decorated = option(decorated)
        return decorated

    return decorate
